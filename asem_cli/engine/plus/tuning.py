"""Every constant that was chosen by experiment or by judgement, with its reason."""

LATTICE_WIDTH = 0.5
SIDE_STEPS = 0.6
OTHER_RADII = (3.0, 0.4)
MAX_CORRECTIONS = 10
MARGINS = (0.03, 0.15, 0.75)
WIDE_STEP, NEAR_STEP = 0.2, 0.1
MAX_REPEATS, MAX_FRUITLESS = 40, 1_000
ALLOWANCE_PER_VARIABLE, MAX_ALLOWANCE = 20, 100
POPULATION_SHARE = 1.0
MEMBERS, GROWTH, FLOOR, CENTRE, SIGMA, SEEDED, IDLE, FROZEN, END = (
    1.0,
    1.6,
    0.25,
    0.5,
    0.25,
    0,
    0.3,
    0.3,
    0.02,
)
OVER, OVER_TRUST, MODEL, PER_TERM, RISE, RIDGE, INJECT, INJECT_TRUST, TRUST, FEW, SNAP = (
    3,
    -2,
    1,
    3,
    1.0,
    1e-4,
    1,
    -2,
    0.7,
    0.5,
    0.0,
)
