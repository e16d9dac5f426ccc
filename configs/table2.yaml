title: "Table 2: ρ and Δr on FCℝℤ[d+d]"
table: table2
problems:
  - {name: FCℝℤ, dim: [2, 4, 8, 14, 18, 20], start: 10}
grid:
  rho: [0.7, 0.8, 0.9]
  step: [0.5, 1.0, 1.5]
