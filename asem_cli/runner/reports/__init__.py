"""This package makes tables and plots from an experiment's records. It never runs a solver.

`writer` writes the files of a result folder, and `layouts` chooses the report by the config's `table` key:

- `paper_tables` has the paper's Tables 2–5, for which `paper_comparison` pairs runs with published rows.
- `nearby_starts` places the counts of Table 3 among ours from random starts.
- `targets` has the fraction of COCO's targets that each solver reaches.
- `profiles` has performance profiles, data profiles and expected run times.
- `plain` serves any other experiment.

`scores` decides which runs solved their problems, and `bootstrap` gives intervals.
`ranks` orders runs and configurations, `significance` tests pairs of them, and `statistics` presents both.
`plots` and `paper_plots` draw the figures, and `exports` and `coco_export` write the runs for other tools.
"""
