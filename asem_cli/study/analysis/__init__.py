"""This package analyses a study's stored evaluations. It never runs the simulator.

`asem explain`, `asem report` and `load_study` use:

    predictions        a Gaussian-process surrogate of the outputs, with calibrated errors
    sensitivity        its cross-validated R², and total-effect Sobol' indices
    taylor_regression  posterior draws of quadratic models near a point
    local_surrogate    those models of the outputs near the best design
    gradients          the derivatives there, with their errors
    stencil            the evaluations that `asem sample --near` adds for them
    perturbed_problem  the problem in terms of predicted outputs, with one constraint relaxed
    shadow_prices      what the objective gains from that
    factorial_model    posterior draws of main effects and two-factor interactions
    discrete_prices    the gains of a design with no real variable, and the designs that may raise them
    thompson_sampling  the rounds in which `asem sample --near` evaluates those designs
    explanation        all of those together, with the runners-up

A search's result and `asem sample` use:

    standard_errors    the standard errors of a least-squares fit's variables
    jacobian           the Jacobian that those need, from scattered and noisy evaluations
    probabilities      the surrogate's estimates of the probabilities in chance constraints
    monte_carlo        the same probabilities from real draws

Throughout, `+ 1e-300` keeps a divisor from being 0, and `+ 0.0` turns −0.0 into 0.0.
"""
