# asem run profiles    (needs the `peers` extra)
# It keeps to the instances that asem-plus was not tuned on.
title: Four solvers on eight of COCO's functions
table: profiles
problems:
  - {name: bbob-mixint, variables: [5, 10], function: [2, 8, 15, 21], instance: 11..15}
  - {name: bbob-constrained, variables: 3, function: [1, 8, 20, 44], instance: 11..15}
solvers:
  - {name: asem-plus, label: ASEM+}
  - {name: cma-es, label: CMA-ES}
  - {name: scipy-de, label: DE}
  - {name: scipy-nm, label: Nelder–Mead}
seeds: 0..2
max_evaluations: 400
