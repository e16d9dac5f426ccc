# asem solve configs/examples/checkout.yaml    (needs the `examples` extra, for SimPy)
title: How many cashiers, and how fast
variables:
  cashiers: {type: integer, bounds: [1, 12], start: 3}
  rate: {type: real, bounds: [0.3, 1.5], start: 0.5}  # customers a minute, at one till
command: "{python} checkout.py --cashiers {cashiers} --rate {rate} --seed {seed}"
constraints: 1
noisy: true  # each seed brings other customers
timeout: 60
max_evaluations: 150
