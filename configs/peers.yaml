# Needs the `peers` extra, and about half an hour on two cores.
# asem-plus was developed on COCO's instances 6 to 10, so this reports on others.
title: asem-plus and its peers on COCO's bbob-mixint
table: targets
solvers: [asem-plus, asem, cma-es, scipy-de, scipy-nm]
problems:
  - {name: coco, variables: 5, instance: 11..15, max_evaluations: 5_000}
  - {name: coco, variables: 10, instance: 11..15, max_evaluations: 10_000}
  - {name: coco, variables: 20, instance: 11..15, max_evaluations: 2_000}
  # These two take milliseconds for each evaluation, so they get the short budgets and fewer problems.
  - {name: coco, variables: 5, instance: 11..15, max_evaluations: 500, solvers: [nomad, optuna-tpe]}
  - {name: coco, variables: 10, instance: 11, max_evaluations: 1_000, solvers: [nomad, optuna-tpe]}
