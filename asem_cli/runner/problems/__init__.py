"""This package holds the built-in test problems.

`problem` defines a problem and the spec that names it, and `families` finds a problem's builder by name.
The problems are the paper's test functions (`paper`), its pressure vessel (`vessel`), COCO's (`coco`,
with `coco_noise`), and CUTEst's (`cutest`).
"""
