"""The constants of the barrier method. Those without a reason are Wächter and Biegler's.

The unit `F` is the change of the objective when `x` changes by its own size. The barrier parameter
`μ` is given as a gap: `μ` times the number of bounds, divided by `F`.
"""

# Move the start this fraction of each unknown's size inside its bounds, and begin with this gap. A
# warm start uses the smaller values.
COLD_MARGIN, WARM_MARGIN = 1e-2, 1e-4
COLD_GAP, WARM_GAP = 0.3, 1e-4

# `F` is at least this fraction of its value at the start.
LEAST_UNIT = 1e-3
# If the errors are small relative to `F` but the test of success fails, scale that floor by this.
FINER_UNIT = 1e-2

# Once the error is below `min(CENTRED gap, MOST_ERROR)`, multiply the gap by `min(FALL, √gap)`.
CENTRED, MOST_ERROR, FALL = 10.0, 0.3, 0.2
# If the bounds cut a step to less than `JAMMED`, the point has left the central path. If the
# relative violation also exceeds `FAR`, multiply the gap by `RISE`, up to `MOST_GAP`. Otherwise a
# problem on a fine mesh would take many short steps along its bounds.
JAMMED, RISE, MOST_GAP, FAR = 0.1, 5.0, 3.0, 1e-3
# A step may cover this fraction of the distance to a bound, or more once the gap is small.
TO_BOUNDARY = 0.99
# Keep each bound's multiplier within this factor of `μ / distance`.
MOST_DUAL_DRIFT = 1e10
# After a step, a slack within this factor of its inequality's value is set to that value. A larger
# jump would leave the central path.
SLACK_RESET = 4.0

# Regularise each scaled constraint's diagonal entry in the KKT matrix by `−√ε / STIFFNESS`. With
# less, the rounding error of `Jᵀ C⁻¹ J` would swamp the Hessian. One round of iterative refinement
# corrects for the regularisation.
STIFFNESS = 0.15
# A sparse matrix is factorised in float64 even in a float32 solve, so its regularisation need never
# exceed the reciprocal of this.
LEAST_SPARSE_STIFFNESS = 1e6

# The shift `δ I` that makes the Newton matrix definite, in units of `F / n`. After 0, try
# `FIRST_SHIFT`, and multiply it by `FIRST_SHIFT_GROWTH` after each failure. If an earlier step
# needed a shift, start from that over `SHIFT_FALL`, but at least `LEAST_SHIFT`, and use
# `SHIFT_GROWTH`.
FIRST_SHIFT, LEAST_SHIFT, SHIFT_FALL, SHIFT_GROWTH, FIRST_SHIFT_GROWTH = 1e-3, 1e-12, 3, 8, 100
MOST_SHIFTS = 24
# A stationary point is a saddle if it needs a shift above `SADDLE √ε`. Then perturb the step by
# about `PUSH` times each unknown's size, and raise the gap to `PUSHED_GAP`, at most `MOST_PUSHES`
# times.
SADDLE, PUSH, PUSHED_GAP, MOST_PUSHES = 10.0, 1e-2, 1e-3, 3

# The filter line search.
FILTER_SIZE, MOST_HALVINGS = 32, 12
ARMIJO, FEASIBILITY_GAIN, SMALL_VIOLATION, LARGEST_VIOLATION = 1e-8, 1e-5, 1e-4, 1e4
SLOPE_POWER, VIOLATION_POWER = 2.3, 1.1

# The penalty method takes over after `MOST_STEPS` steps, or after `MOST_TINY_STEPS` in a row whose
# length in the line search is below `TINY_STEP`.
MOST_STEPS, TINY_STEP, MOST_TINY_STEPS = 400, 1e-3, 10
# At the least gap, if this many steps in a row fail to halve the error, it is rounding error.
MOST_IDLE_STEPS = 3
