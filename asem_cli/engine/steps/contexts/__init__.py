"""This package searches problems in which each evaluation has a context: a scenario, a fidelity and a draw.

A design's value spans many contexts, so the search must choose the contexts as well as the designs. Racing
does that with Bayesian optimisation:

    racing                 runs the search, one fidelity after the other
    archive                holds each fidelity's candidates, and decides which to accept, drop or evaluate
    acquisition_source     fits the posterior over designs and contexts, for the Bayesian step
    fidelities             limits the cost of the cheaper fidelities, chooses among them, and tests them
    neighbourhood          finds the evaluations near a design, as draws about it
    tail_tests             lists the draws at which a design's probabilities must be tested
    hitting_set            chooses those of them that seek an unknown region of failure
    tail_test_schedule     decides when those tests are made
    probability_intervals  gives the reported intervals of probabilities

After racing, or in its place:

    scenario_generation    runs the ordinary search on the worst case over a growing set of scenarios
"""
