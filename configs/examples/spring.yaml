# asem solve configs/examples/spring.yaml
title: The lightest coil spring that meets four constraints
variables:
  coils: {type: integer, bounds: [2, 15]}
  diameter: {type: real, bounds: [0.25, 1.3]}
  wire: {values: [0.05, 0.054, 0.0625, 0.072, 0.08, 0.092, 0.105, 0.12]}  # stocked sizes, in inches
objective: spring.py:weight
constraints: spring.py:limits
max_evaluations: 150
