title: "Table 5: the pressure vessel"
table: table5
problems:
  # The paper's penalty weight is lost, and the outcome depends on it.
  - {name: vessel, unit: 1, start: 10, parameters: {penalty: 1e4}}
  - {name: vessel, unit: 1, start: 10, parameters: {penalty: 1e6}}
