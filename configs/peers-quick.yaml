# The slice of peers.yaml that CI runs. Needs the `peers` extra.
title: A slice of the comparison with the peers
table: targets
max_evaluations: 500
problems:
  - {name: coco, variables: 5, instance: 11..15, solvers: [asem-plus, asem]}
  - {name: coco, variables: 5, instance: 11..12, solvers: [cma-es, scipy-de, scipy-nm]}
  - {name: coco, variables: 5, instance: 11, function: [2, 10, 17, 21], solvers: [lq-cma-es, nomad, optuna-tpe], max_evaluations: 100}
