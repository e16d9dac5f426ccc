# Each real starts within 0.5 of the paper's start, and each integer at it.
title: "Table 3 from 20 nearby starts"
table: table3
parameters: {rho: 0.85}
seeds: 0..19
problems:
  - {name: FCℝℤ, n: 5, m: 10, start: &near_10 {range: [9.5, 10.5]}}
  - {name: FCℝℤ, n: 10, m: 5, start: *near_10}
  - {name: FCℝℤ, n: 10, m: 10, start: *near_10}
  - {name: FCℝℤ, n: 20, m: 20, start: *near_10}
  - {name: FCDℝℤ, n: 5, m: 10, start: *near_10}
  - {name: FCDℝℤ, n: 10, m: 5, start: *near_10}
  - {name: FCDℝℤ, n: 10, m: 10, start: *near_10}
  - {name: FCDℝℤ, n: 20, m: 20, start: *near_10}
  - {name: FGMℝℤ, n: 5, m: 10, start: *near_10}
  - {name: FGMℝℤ, n: 10, m: 5, start: *near_10}
  - {name: FGMℝℤ, n: 10, m: 10, start: *near_10}
  - {name: FGMℝℤ, n: 20, m: 20, start: *near_10}
  - {name: FPMℝℤ, n: 5, m: 5, start: *near_10}
  - {name: FPMℝℤ, n: 10, m: 10, start: *near_10}
  - {name: FPMℝℤ, n: 20, m: 20, start: *near_10}
  - {name: FRℝℤ, n: 10, m: 10, start: &near_5 {range: [4.5, 5.5]}, parameters: {rho: 0.99}}
  - {name: FRℝℤ, n: 20, m: 20, start: *near_5, parameters: {rho: 0.99}}
  - {name: FADℝℤ, start: *near_10}
