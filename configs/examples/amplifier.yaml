# asem solve configs/examples/amplifier.yaml    (needs ngspice)
title: The amplifier that draws the least power
variables:
  collector:  {values: [1500, 2200, 3300, 4700, 6800, 10000]}  # ohms, E6 series
  emitter:    {values: [33, 47, 68, 100, 150, 220]}
  bias:       {type: real, bounds: [1e4, 3e7], log: true}
  volts:      {type: integer, bounds: [3, 24]}
  transistor: {choices: [general, power, small]}
command: ngspice -b amplifier.cir
templates: [amplifier.cir]
results:
  milliwatts: {match: 'supply\s*=\s*(\S+)'}
  headroom:   {match: 'headroom\s*=\s*(\S+)'}
  gain:       {match: 'gain\s*=\s*(\S+)'}
  bandwidth:  {match: 'bandwidth\s*=\s*(\S+)'}
minimize: milliwatts
subject_to:
  - gain >= 26  # dB
  - bandwidth >= 3  # MHz
  - headroom >= 3
  - collector / emitter <= 50  # so that the resistors set the gain, and not the transistor
max_evaluations: 500
