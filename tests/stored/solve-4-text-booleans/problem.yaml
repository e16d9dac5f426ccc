variables:
  pump: {type: integer, bounds: [1, 4]}
scenarios: {fire: [true, false]}
objective: model.py:network
minimize: pump
subject_to: [pressure >= (22 if fire else 30)]
