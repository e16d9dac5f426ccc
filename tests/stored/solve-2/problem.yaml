variables:
  size: {values: [small, large]}
  n: {type: integer, bounds: [0, 1]}
objective: model.py:cost
constraints: model.py:limit
