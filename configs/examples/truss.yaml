# Size a truss from a table of sections. Needs CalculiX.
variables:
  bar: {table: sections.csv, size: 10}
command: ccx truss
templates: [truss.inp]
results:
  sag: {file: truss.dat, match: '^ +\d+ +\S+ +(\S+)', all: true}
data:
  length: [360, 360, 360, 360, 360, 360, 509.117, 509.117, 509.117, 509.117]
formulas:
  pounds: 0.1 * sum(length * bar.area)
minimize: pounds
subject_to: [abs(sag) <= 2]
max_evaluations: 120
