variables:
  size: {values: [1, 2, 3, 4]}
  finish: {choices: [raw, coated]}
command: sh model.sh --api-token=not-a-real-token
templates: [deck.txt]
results: {cost: {match: 'cost (\S+)'}}
known: known.csv
minimize: cost
