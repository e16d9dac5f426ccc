title: "Table 3: ASEM on the test functions"
table: table3
parameters: {rho: 0.85}
problems:
  - {name: FCℝℤ, n: 5, m: 10, start: 10}
  - {name: FCℝℤ, n: 10, m: 5, start: 10}
  - {name: FCℝℤ, n: 10, m: 10, start: 10}
  - {name: FCℝℤ, n: 20, m: 20, start: 10}
  - {name: FCDℝℤ, n: 5, m: 10, start: 10}
  - {name: FCDℝℤ, n: 10, m: 5, start: 10}
  - {name: FCDℝℤ, n: 10, m: 10, start: 10}
  - {name: FCDℝℤ, n: 20, m: 20, start: 10}
  - {name: FGMℝℤ, n: 5, m: 10, start: 10}
  - {name: FGMℝℤ, n: 10, m: 5, start: 10}
  - {name: FGMℝℤ, n: 10, m: 10, start: 10}
  - {name: FGMℝℤ, n: 20, m: 20, start: 10}
  - {name: FPMℝℤ, n: 5, m: 5, start: 10}
  - {name: FPMℝℤ, n: 10, m: 10, start: 10}
  - {name: FPMℝℤ, n: 20, m: 20, start: 10}
  - {name: FRℝℤ, n: 10, m: 10, start: 5, parameters: {rho: 0.99}}
  - {name: FRℝℤ, n: 20, m: 20, start: 5, parameters: {rho: 0.99}}
  - {name: FADℝℤ, start: 10}
