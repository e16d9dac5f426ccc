title: "Table 4: the stages of FCℝℤ[5+10]"
table: table4
problems:
  - {name: FCℝℤ, n: 5, m: 10, start: 10}
parameters: {rho: 0.8, step: 1}
