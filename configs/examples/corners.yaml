# asem solve configs/examples/corners.yaml    (needs ngspice)
title: An amplifier of stock parts, with a yield of 99% over eight corners
variables:
  upper:     {series: E24, bounds: [1e4, 1e6], tolerance: 5%}
  lower:     {series: E24, bounds: [3e3, 3e5], tolerance: 5%}
  collector: {series: E24, bounds: [1e3, 3e4], tolerance: 5%}
  emitter:   {series: E24, bounds: [20, 1e3], tolerance: 5%}
  bypassed:  {series: E24, bounds: [200, 1e4], tolerance: 5%}
  bypass:    {series: E6, bounds: [1e-6, 2.2e-5], tolerance: 20%}
scenarios:
  volts: [11, 13]
  celsius: [-20, 85]
  beta: [120, 400]
command: ngspice -b corners.cir
templates: [corners.cir]
results:
  milliwatts: {match: 'supply\s*=\s*(\S+)'}
  headroom:   {match: 'headroom\s*=\s*(\S+)'}
  gain:       {match: 'gain\s*=\s*(\S+)'}
  droop:      {match: 'droop\s*=\s*(\S+)'}  # dB, at 50 Hz
minimize: milliwatts
subject_to:
  - chance(23 <= gain <= 26 and headroom >= 3 and droop <= 3) >= 0.99
max_evaluations: 600
