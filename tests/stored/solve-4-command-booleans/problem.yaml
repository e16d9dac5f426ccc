variables:
  pump: {type: integer, bounds: [1, 4]}
scenarios: {fire: [true, false]}
command: sh network.sh {pump} {fire}
results: {pressure: {match: (.+)}}
minimize: pump
subject_to: [pressure >= (22 if fire else 30)]
