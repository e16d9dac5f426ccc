# The comparison that CI runs. Needs the `peers` extra.
# It keeps to the development instances, so that nothing is tuned to those on which peers.yaml reports.
title: A short comparison with the peers
table: targets
max_evaluations: 500
problems:
  - {name: coco, variables: 5, instance: 6..10, solvers: [asem-plus, asem]}
  - {name: coco, variables: 5, instance: 6..7, solvers: [cma-es, scipy-de, scipy-nm]}
  - {name: coco, variables: 5, instance: 6, function: [2, 10, 17, 21], solvers: [lq-cma-es, nomad, optuna-tpe], max_evaluations: 100}
