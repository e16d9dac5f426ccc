"""The constants of asem-plus that several parts share or that were tuned together, each with its reason.

Any other sits beside its one use.
Trials ran on COCO's instances 1 to 10 and on benchmarks/suites/development.py.
A share is of a variable's scale.
"""

# Starting and restarting

# First steps, as shares: wide to cross small valleys from an unknown point, and shorter near a good one.
WIDE_STEP, NEAR_STEP = 0.2, 0.1
# After a population, which has already found the valley.
LAST_STEP = 0.05
# One restart in this many starts anywhere. Better valleys mostly lie near good ones, so the others stay near.
TURNS = 3
# How far from the best point those start, as shares. A range, since the spacing of the valleys is unknown.
NEAR_SPREADS = (0.07, 0.28)
# The share of those that move only a few variables, and how many on average: to flip a switch or a valley.
KICKS, KICKED = 0.5, 1.5
# With a budget: how many restarts in a row may end at a known value, and how many may bring no gain.
MAX_REPEATS, MAX_FRUITLESS = 40, 1_000
# With none: the evaluations that restarts may take after the last gain, to catch a poor local minimum.
ALLOWANCE_PER_VARIABLE, MAX_ALLOWANCE = 20, 100
# Random points to try while none has worked. Fifty find a region of a tenth of the box 199 times in 200.
# With a budget and bounds, the tries go on: these find a region of a five-thousandth 49 times in 50.
TRIES_WITHOUT_VALUE, TRIES_IN_A_BOX = 50, 20_000

# A descent

# Sweeps only creep along a kink, so after this many the simplex takes over.
POLISHING_SWEEPS = 10
# Polishing that gains more than this share of f has not converged yet.
STILL_GAINING = 1e-3
# A real below this share may act through its logarithm, which the coarse resolution cannot see.
TINY = 1e-3

# Along one variable

# With no bounds to give a scale, a step that changes nothing is widened by these, and at last to 1 or more.
WIDENINGS = (8.0, 64.0, 4096.0)
# Doubling alone would take hundreds of steps to find that there is no minimum, so after these it speeds up.
PLAIN_DOUBLINGS = 5
# A scan's even samples: enough to show a dozen valleys, and to try every value of a short integer.
INTEGER_SAMPLES, REAL_SAMPLES = 16, 12
# After those come a few more, and more again for each further valley that they show.
FEWEST_SPLITS, SPLITS_PER_VALLEY, MOST_SPLITS = 2, 8, 40

# Integers together

# Pairs grow with the square of the integers. Past this many, a random part of them is measured.
MAX_PAIRS = 400
# How many coupled integers follow a step. Each costs a line search.
FOLLOWERS = 2
# The better part of the integer steps for which the reals are solved again, until one of them pays.
FOLLOWED = 0.5
# Under equalities, the longest such step.
STRIDE = 3
# A function seems separable if this many pairs of steps add up to within this share.
SEPARABILITY_PAIRS, SEPARABLE = 3, 0.02
# The first radius where the reals start from how they followed last time, and so are nearly right.
DRIFT_RADIUS = 0.01

# Models of all variables

# A fit costs the sixth power of the variables. The lattice fits at every step, and the others seldom.
MAX_LATTICE_VARIABLES, MAX_MODELLED = 30, 64
# Up to this many variables a fit is cheap enough to repeat after every gain.
FEW_VARIABLES = 10
# Several points for each term average out what is not quadratic. The cap bounds the time of a fit.
POINTS_PER_TERM, MAX_LATTICE_POINTS = 4, 600
# The share of the workers that try the lattice's candidates. Later candidates pay less than other work.
LATTICE_WIDTH = 0.5

# Branching

# How far the model is trusted, in the order tried: integer steps, and a share for reals and long integers.
# The last is for limits that cut across many integers, and for a switch that frees a real's whole range.
REACHES = ((3, 0.2), (1, 0.2), (8, 0.3), (30, 1.0))
# Each leaf costs a solve for the reals.
LEAVES_PER_REACH = 3
# Limits are often linear, and a small ridge finds them so.
BRANCHING_RIDGE = 1e-6
# The nearest points mostly lie on the axes, so it takes many to fix the cross terms.
BRANCHING_POINTS_PER_TERM, MAX_BRANCHING_POINTS = 6, 600

# The trust region

# A step costs the cube of the number of reals.
MAX_REALS = 60
# Below the first steps of the sweeps, which have already crossed the valley.
FIRST_RADIUS = 0.05
# A region that takes more steps than this is on a kink.
STEPS_PER_REAL = 300
# A failed point counts as this many, since a region only creeps along a border that it cannot model.
STEPS_PER_FAILURE = 60
# A point this many times too far away is dropped, and one less far is replaced.
FORGET = 10
# Curvature that grows by this factor as the resolution falls marks a kink.
KINK = 1e3
# A rise this many times all that a model has seen is a simulator's way to say "failed".
WALL = 1e4
# The share of the other workers that help one step, and the radii at which they try it too.
SIDE_STEPS, OTHER_RADII = 0.6, (3.0, 0.4)
# A variable may be this much stiffer than the softest before its unit is shortened.
STIFFNESS = 3
# Under constraints, a size or rate that cannot be 0 has a unit of at most this many times its value.
PROPORTION = 3
# How far inside each correction aims, as a share of the distance to the border. Too far wastes the objective.
MARGINS = (0.03, 0.15, 0.75)
# Each gains a digit or more, and an equality may need eight.
MAX_CORRECTIONS = 10

# The simplex, for kinks

# It starts where the models stalled, so it starts small.
SIMPLEX_SIZE = 1e-3
# A round is as many iterations as there are reals.
MAX_ROUNDS, IDLE_ROUNDS = 100, 10

# Populations

# The first has CMA-ES's usual size. Larger ones see past more valleys, so each later one grows, as in IPOP.
POPULATION_GROWTH, MAX_GROWTHS = 1.6, 6
# A generation grows to fill the workers, by up to this factor.
MAX_FILLING = 4
# First standard deviations, as shares: over the whole box, and around the best point.
WIDE_SIGMA, LOCAL_SIGMA = 0.25, 0.1
# One later population in this many is wide. A local one finds steps of several integers in a narrow valley.
WIDE_TURNS = 2
# An integer's least standard deviation, at which one member in ten tries another value.
MARGIN = 0.3
# It hands over to a descent once the reals are within this share and the integers within this many steps.
CONTRACTED, FROZEN = 0.02, 0.3
# Times CMA-ES's usual patience. A descent finishes faster than it does, but not where values are noisy.
IDLE_GENERATIONS, NOISY_IDLE = 0.3, 0.5
# That patience is divided by this power of the workers, since a descent beside it waits for them.
HASTE = 1 / 3
# Samples ranked by the regression for each one that is evaluated. With more, it contracts too soon.
OVERSAMPLING = 3
# In standard deviations: how far from the mean the regression's minimum is tried.
MODEL_REACH = 2
# The evaluations that later populations get for each of the restarts'. Under noise they get them all.
POPULATION_SHARE, NOISY_POPULATION_SHARE = 0.5, 1e6
# Per variable: what the first population, which is part of a descent, is taken to have had.
POPULATION_DELAY = 30
# After this many restarts in a row that end at the best point, there are no valleys to see past.
CALM_REPEATS = 5

# The regression of a population

# With many variables, the points for each term that the first population samples before it moves.
SURVEY = 1.3
# A fit costs the cube of its terms. One new point for this much of that keeps it under 1 ms for each point.
FIT_COST_PER_POINT = 5e6

# Noise and rounding

# The most that a member's rank rests on the regression, and not on its own draw.
BELIEF = 0.8
# A population over which the regression varies by fewer deviations than this grows, by this factor.
SIGNAL, REGROWTH = 1.0, 1.1
# A regression counts for at most this many calls at a point, since no model is exactly quadratic.
MAX_PRIOR_CALLS = 100
# A misfit of up to this many variances may be noise alone, whose estimate is rough.
BELIEVED_MISFIT = 1.3
# Standard errors by which a noisy limit must hold.
LIMIT_CAUTION = 1.0
# Calls to settle whether a descent has gained.
SELECTION_CALLS = 8
# The calls, and the share of the budget, that are kept to choose the result and to measure it.
CLOSING_CALLS, CLOSING_SHARE = (16, 60), 0.035
# The most of those that go to choosing.
SELECTION_SHARE = 0.6
# A small space is soon seen whole, and then up to this many calls go to telling its best points apart.
MAX_SPARE_CALLS = 5_000
