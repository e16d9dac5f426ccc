variables:
  t: {type: integer, bounds: [1, 5]}
objective: model.py:plate
data: {allowed: [9, null]}
minimize: cost
subject_to: [t <= 3, stress <= allowed]
