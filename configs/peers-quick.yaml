# The slice of peers.yaml that CI runs. Needs the `peers` extra.
title: A minute of the comparison with the peers
table: targets
solvers: [asem-plus, asem, cma-es, scipy-de, scipy-nm]
max_evaluations: 500
problems:
  - {name: coco, variables: 5, instance: 11..15}
  - {name: coco, variables: 5, instance: 11, function: [2, 6, 10, 13, 17, 21], solvers: [nomad, optuna-tpe]}
