# Fit a circuit to a curve. Needs ngspice. ringing.csv is simulated, for 33 ohms, 2.2 mH and 4.7 kilohms, with noise.
variables:
  resistance: {start: 100}
  inductance: {start: 1e-3}
  load:       {start: 1e4}
command: ngspice -b ringing.cir
templates: [ringing.cir]
results:
  time:  {file: response.txt, column: time, all: true}
  volts: {file: response.txt, column: v(out), all: true}
data: {scope: ringing.csv}
minimize: sum((interp(scope.time, time, volts) - scope.volts)**2)
