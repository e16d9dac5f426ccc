# asem run cutest-held-out    (needs the `peers` extra, and about twenty minutes of one core)
# asem-plus was developed on the problems from A to H, and never on these.
title: asem-plus, COBYQA and SLSQP on held-out problems of CUTEst
table: profiles
problems:
  - name: cutest
    problem: "[I-Z]*"
    variables: 2..12
    # One evaluation of these takes from 20 ms to a second, or COBYQA takes minutes over a thousand constraints.
    exclude: [MAXLIKA, NELSONLS, "OET*", "SIPOW*", SPECAN, TFI1, VESUVIALS, VESUVIOLS, VESUVIOULS]
solvers:
  - asem-plus
  - slsqp
  - cobyqa
  - {name: cobyqa, label: small radius, parameters: {initial_radius: 0.1}}
max_evaluations: 25 * (n + m + 1)
