"""The acquisition function of Bayesian optimisation, the posterior that it reads, and its maximiser."""
