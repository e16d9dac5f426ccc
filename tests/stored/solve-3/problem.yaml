variables:
  size: {table: [{name: small, area: 1}, {name: large, area: 2}]}
  n: {type: integer, bounds: [0, 1]}
objective: model.py:measure
formulas: {cost: mean(short) + max(long) / size.area}
minimize: cost
