import numpy as np


def search(fun, x0, *, bounds, integrality, constraints, max_evaluations, seed, share=0.2):
    """Step at random from the best point. The runner ends the loop at the budget."""
    rng, (low, high) = np.random.default_rng(seed), np.transpose(bounds)
    best, lowest = x0, fun(x0)
    while True:
        x = rng.normal(best, share * (high - low) * 10 ** rng.uniform(-3, 0.5, len(x0)))
        x = np.clip(np.where(integrality, np.rint(x), x), low, high)
        if (value := fun(x)) < lowest:
            best, lowest = x, value
