# Needs the `peers` extra, and about an hour on two cores.
# asem-plus was developed, and each peer's configuration was chosen, on COCO's instances up to 10. This reports on others.
title: asem-plus and its peers on COCO's bbob-mixint
table: targets
problems:
  - &a {name: coco, variables: 5, instance: 11..15, max_evaluations: 5_000, solvers: [asem-plus, asem]}
  - &b {<<: *a, variables: 10, max_evaluations: 10_000}
  - &c {<<: *a, variables: 20, max_evaluations: 2_000}

  # The peers' configurations are the winners of benchmarks/tune_peers.py for each size and budget.
  - {<<: *a, solvers: cma-es, parameters: {first_step: 0.3}}
  - {<<: *a, solvers: scipy-de, parameters: {popsize: 4}}  # within 0.02 of the winner there, and better here
  - {<<: *a, solvers: scipy-nm, parameters: {first_step: 0.5}}
  - {<<: *b, solvers: cma-es, parameters: {first_step: 0.3, population_factor: 2}}
  - {<<: *b, solvers: scipy-de, parameters: {popsize: 2}}
  - {<<: *b, solvers: scipy-nm, parameters: {first_step: 0.5}}
  - {<<: *c, solvers: cma-es, parameters: {first_step: 0.3, population_factor: 0.6}}
  - {<<: *c, solvers: scipy-de, parameters: {popsize: 1}}
  - {<<: *c, solvers: scipy-nm, parameters: {first_step: 0.5}}
  - &d {<<: *a, max_evaluations: 500, solvers: cma-es, parameters: {first_step: 0.15}}
  - {<<: *d, solvers: scipy-de, parameters: {popsize: 2, recombination: 0.5}}
  - {<<: *d, solvers: scipy-nm, parameters: {first_step: 0.5}}
  - {<<: *d, solvers: lq-cma-es, parameters: {first_step: 0.3}}
  - {<<: *d, solvers: nomad, parameters: {direction_type: ORTHO 2N}}
  - {<<: *d, solvers: optuna-tpe, parameters: {multivariate: true}}
  - &e {<<: *b, max_evaluations: 1_000, solvers: cma-es, parameters: {first_step: 0.15}}
  - {<<: *e, solvers: scipy-de, parameters: {popsize: 2}}
  - {<<: *e, solvers: scipy-nm, parameters: {first_step: 0.5}}
  - {<<: *e, solvers: lq-cma-es, parameters: {first_step: 0.3}}

  # Milliseconds for each evaluation: these get one instance, and the configuration that won at a smaller size.
  - {<<: *e, instance: 11, solvers: nomad, parameters: {direction_type: ORTHO 2N}}
  - {<<: *e, instance: 11, solvers: optuna-tpe, parameters: {multivariate: true}}
  - {<<: *a, instance: 11, solvers: lq-cma-es, parameters: {first_step: 0.3}}
  - {<<: *c, instance: 11, solvers: lq-cma-es, parameters: {first_step: 0.3}}
