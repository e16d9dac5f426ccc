# asem run configs/examples/my_solver.yaml    (needs the `peers` extra)
title: My solver and three peers on COCO
table: profiles
solvers:
  - {name: my_solver.py:search, label: Ours}
  - cma-es
  - scipy-de
  - scipy-nm
problems: {name: coco, variables: 5, instance: 11..15}
max_evaluations: 500
