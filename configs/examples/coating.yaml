title: An anti-reflection coating of one to four layers
variables:
  layers: {type: integer, bounds: [1, 4]}
  thickness: {bounds: [5, 140], size: 4, when: "[1, 2, 3, 4] <= layers"}  # nm
objective: coating.py:reflectance
minimize: max(reflectance)
max_evaluations: 100
