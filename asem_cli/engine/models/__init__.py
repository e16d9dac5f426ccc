"""This package holds the models that are fitted to a search's evaluations. None of them asks for one.

The global surrogate serves Bayesian optimisation and the analysis of a study:

    fitting            chooses the training points and fits the surrogate to them
    surrogate          joins a Gaussian process for each group of outputs to a classifier of failures
    multi_fidelity     extends it to several fidelities, each by a scale and a difference
    gaussian_process   is the regression of one group of outputs
    piecewise_process  extends it to outputs that jump, where they decide probabilities
    extrapolation      tells which points lie far beyond the training points
    kernel             has the covariance function, the prior of its hyperparameters, and their estimation
    classifier         is a Gaussian process classifier, for failures and pass/fail outputs

Stochastic kriging serves the search of a random simulation:

    statistics_surrogate   predicts means, standard deviations, quantiles and probabilities
    surrogate_columns      says what it learns of each quantity
    stochastic_kriging     is the regression on means of replications, with the effect of common seeds
    links                  has the link functions of that regression
    replication_blocks     groups the replications by the seeds that they share
    residual_distribution  estimates the shape of the noise

Local models serve the trust regions and the other local steps:

    interpolation      interpolates with quadratics, as NEWUOA does
    local_model        models all outputs near one point, in the transforms that predict them best
    taylor_process     is the Gaussian process under that model
    failure_boundary   separates the evaluations that failed from the others by a hyperplane
    regression         fits a quadratic by weighted ridge regression
    response_surface   chooses the points and weights for such a quadratic over a wide area
    cma_distribution   is the search distribution of CMA-ES

The rest is shared:

    encoding           turns designs into the input columns of a model
    warps              has the transforms of outputs
    noise              estimates the noise of the objective and the outputs
    window             keeps a bounded part of the history as arrays

Throughout, a term such as 1e-300 only keeps a divisor or the argument of a logarithm from being 0. SciPy is
imported inside the functions that need it, because it is slow to load.
"""
