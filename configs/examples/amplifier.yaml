# asem solve configs/examples/amplifier.yaml    (needs ngspice)
title: The amplifier that draws the least power
variables:
  collector:  {values: [1000, 1500, 2200, 3300, 4700, 6800, 10000, 15000]}  # ohms, E6 series
  emitter:    {values: [47, 68, 100, 150, 220, 330, 470]}
  bias:       {type: real, bounds: [1e4, 1e7], log: true}
  parallel:   {type: integer, bounds: [1, 4]}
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
  - gain >= 30
  - bandwidth >= 2e6
  - headroom >= 3
max_evaluations: 500
