title: "Table 3 with asem-plus: the paper's starts, default parameters, no budget"
table: table3
solvers: [asem-plus]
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
  - {name: FRℝℤ, n: 10, m: 10, start: 5}
  - {name: FRℝℤ, n: 20, m: 20, start: 5}
  - {name: FADℝℤ, start: 10}
