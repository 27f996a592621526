"""The constants of the barrier method. Those without a reason are Wächter and Biegler's.

Sizes are shares of `F`, the change of the objective over the size of `x`. The barrier parameter is
held as the gap that it leaves: `μ` times the number of bounds.
"""

# The start lies this share of each unknown's size inside its bounds. A warm one is kept closer.
COLD_MARGIN, WARM_MARGIN = 1e-2, 1e-4
COLD_GAP, WARM_GAP = 0.3, 1e-4

# `F` is at least this share of its first value, which falls by the second factor if too coarse.
LEAST_UNIT, FINER_UNIT = 1e-3, 1e-2

# The gap falls once the error is within this multiple of it, by a factor or else superlinearly.
CENTRED, MOST_ERROR, FALL = 10.0, 0.3, 0.2
# A step that the bounds cut this short has left the central path. Far from feasibility, a larger
# gap brings it back; otherwise a fine mesh would creep along the bounds.
JAMMED, RISE, MOST_GAP, FAR = 0.1, 5.0, 3.0, 1e-3
TO_BOUNDARY = 0.99
MOST_DUAL_DRIFT = 1e10
# After a step, a slack within this factor of its inequality's value is set to that value. A larger
# jump would leave the central path.
SLACK_RESET = 4.0

# An equation is a spring, this share of `1 / √ε` stiff. A stiffer one would drown the curvature in
# rounding. One round of refinement makes up for its give.
STIFFNESS = 0.15
LEAST_SPARSE_STIFFNESS = 1e6  # Even in float32, a sparse matrix is factorised in float64.

# The shift of the Hessian that makes the Newton matrix definite.
FIRST_SHIFT, LEAST_SHIFT, SHIFT_FALL, SHIFT_GROWTH, FIRST_SHIFT_GROWTH = 1e-3, 1e-12, 3, 8, 100
MOST_SHIFTS = 24
# A stationary point that needs more than `√ε` times this is a saddle, and is given a push.
SADDLE, PUSH, PUSHED_GAP, MOST_PUSHES = 10.0, 1e-2, 1e-3, 3

# The filter line search.
FILTER_SIZE, MOST_HALVINGS = 32, 12
ARMIJO, FEASIBILITY_GAIN, SMALL_VIOLATION, LARGEST_VIOLATION = 1e-8, 1e-5, 1e-4, 1e4
SLOPE_POWER, VIOLATION_POWER = 2.3, 1.1

# The penalty method takes over after this many steps, or this many tiny ones in a row.
MOST_STEPS, TINY_STEP, MOST_TINY_STEPS = 400, 1e-3, 10
# At the least gap, this many steps that fail to halve the error show that rounding has won.
MOST_IDLE_STEPS = 3
