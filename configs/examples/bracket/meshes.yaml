# The same bracket on a fine mesh, searched mostly on a coarse one.
variables:
  root:  {bounds: [40, 140]}
  tip:   {bounds: [15, 60]}
  hole:  {bounds: [5, 45]}
  hx:    {bounds: [40, 150]}
  sheet: {values: [3, 4, 5, 6, 8, 10]}
  metal: {table: metals.csv}
fidelities:
  - {h: 14, cost: 0.15}  # the size of the mesh
  - {h: 4}
shell: true
command: gmsh -2 bracket.geo -o raw.inp >gmsh.log && {python} clean.py && ccx job >ccx.log && {python} post.py
templates: [bracket.geo, job.inp]
results:
  sag:   {file: out.json, key: sag}
  mises: {file: out.json, key: mises}
formulas:
  grams: (100 * (root + tip) - pi * hole**2) * sheet * metal.rho / 1000
minimize: grams
subject_to:
  - mises <= metal.allow
  - sag <= 1.0
  - (root + (tip - root) * hx / 200) / 2 - hole >= 6
  - hx - hole >= 12
max_evaluations: 12
