# What `asem check` expects of each shipped table.
#   rows, reached: at least this many rows are compared, and reach the minimum. Misprints are left out.
#   max_error: as many rows end this close to the minimum
#   ne, ni: over the rows where the paper reaches it too, at least `close` have this count in its band, and
#     the geometric mean of our count over the published lies in `mean_ratio`
#   differences: rows that miss the `minimum`, or whose `ne` or `ni` is outside its band, and why. A stage of
#     Table 4 may also differ in its `f`, or be a `stage` that only one side has.

table2:
  rows: 51
  reached: 48
  ne: {close: 20, mean_ratio: [0.42, 0.66]}
  differences:
    - in: [minimum]
      reason: two stages end within ε of each other while an integer is still wrong
      rows: ["fc[8+8] rho=0.9 step=1.5", "fc[18+18] rho=0.9 step=0.5"]
    - in: [ne]
      reason: &reading our reading of the method probably differs from the author's
      rows:
        - fc[8+8] rho=0.7 step=0.5
        - fc[8+8] rho=0.7 step=1.5
        - fc[8+8] rho=0.8 step=0.5
        - fc[8+8] rho=0.8 step=1
        - fc[14+14] rho=0.7 step=0.5
        - fc[14+14] rho=0.7 step=1
        - fc[14+14] rho=0.7 step=1.5
        - fc[14+14] rho=0.8 step=1
        - fc[18+18] rho=0.7 step=1
        - fc[18+18] rho=0.8 step=0.5
        - fc[18+18] rho=0.8 step=1
        - fc[20+20] rho=0.7 step=0.5
        - fc[20+20] rho=0.7 step=1
        - fc[20+20] rho=0.8 step=0.5
        - fc[20+20] rho=0.8 step=1
        - fc[20+20] rho=0.9 step=0.5
    - in: [ne]
      reason: the run stops early, short of the minimum
      rows: ["fc[18+18] rho=0.9 step=0.5"]

table3:
  rows: 17
  reached: 13
  ne: {close: 6, mean_ratio: [0.4, 0.66]}
  ni: {close: 5, mean_ratio: [0.42, 0.7]}
  differences:
    - in: [minimum]
      reason: a local minimum, in which about half of the nearby starts end too
      rows: ["fgm[10+5]"]
    - in: [minimum]
      reason: a local minimum; our reading solves none of nine forms of this function
      rows: ["fr[10+10]", "fr[20+20]"]
    - in: [minimum]
      reason: our squared penalty lets the run end outside the bounds, below the minimum
      rows: ["fad[2+1]"]
    - in: [ne, ni]
      reason: *reading
      rows: ["fc[10+5]", "fc[10+10]", "fcd[10+10]", "fgm[20+20]"]
    - in: [ni]
      reason: *reading
      rows: ["fpm[10+10]"]
    - in: [ne, ni]
      reason: a long search that ends in a local minimum
      rows: ["fr[20+20]"]

table3-plus:
  rows: 17
  reached: 17
  max_error: 1.0e-6
  ne: {close: 13, mean_ratio: [0.09, 0.18]}

table4:
  rows: 1
  reached: 1
  ne: {close: 1, mean_ratio: [0.7, 1.1]}
  ni: {close: 1, mean_ratio: [0.7, 1.1]}
  differences:
    - {in: [f, ni], reason: *reading, rows: [stage 1, stage 3, stage 4]}
    - {in: [f, ne, ni], reason: *reading, rows: [stage 2]}
    - {in: [stage], reason: *reading, rows: [stage 6]}

# The paper's design costs 0.06 more than the minimum, so only single rows have their NE compared.
table5:
  rows: 4
  reached: 2
  differences:
    - in: [minimum]
      reason: the paper's penalty is lost, and this one leaves the shell too thin
      rows: [vessel u=1 penalty=10000]
    - in: [minimum]
      reason: the paper's penalty is lost, and this one holds the shell at 2 in
      rows: [vessel u=1 penalty=1e+06]
