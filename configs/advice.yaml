title: Does the paper's advice (ρ = 0.8, Δr = 1) hold over many starts?
problems:
  - {name: fc, dim: [2, 4, 8], start: {range: [-10, 10]}}
grid:
  rho: [0.7, 0.8, 0.9]
  step: [0.5, 1.0, 1.5]
seeds: 0..49
