"""The constants of the default method, each with its reason. All are free of units.

`benchmarks/reliability/ablation.py` measures what is lost without each technique.
"""

# --- Acceptance: the ratio of the actual reduction to the predicted one ---

#: Below this ratio, a reduction is more likely luck than the model's doing.
ACCEPTABLE = 0.1
#: The limits for a shorter and for a longer next step (Nocedal and Wright, section 4.1).
POOR, GOOD = 0.25, 0.75

# --- Acceptance: the damping, 1 / t ---

#: The first damping, as a share of the natural one. It gives nearly a Gauss-Newton step.
FIRST_DAMPING = 0.01
#: A further factor on the first damping, for a sum of squares on a chain or a mesh.
DRAWN_OUT_DAMPING = 1e-6
#: A warm start's damping is ignored above this multiple of the first damping, as after a stall.
WARM_DAMPING = 1e6
#: A rejection multiplies the damping by this, and a good step divides it by at least this.
GROWTH = 3.0
#: If the ratio is below −100, multiply the damping by 10 instead.
WILD, WILD_GROWTH = -100.0, 10.0
#: The least factor on the damping. It must fall superlinearly for the steps to converge so.
FASTEST_FALL = 1e-3

# --- Acceptance: the bound on a step ---

#: An unknown may move by this multiple of its size, or farther if its column does not change.
LONGEST_MOVE = 10.0
#: With more unknowns than this, `LONGEST_MOVE` grows in proportion.
FEW_UNKNOWNS = 10
#: Reject a step that leaves a column with less than this share of its norm, up to this many times.
LEAST_EFFECT, MOST_REFUSALS = 0.2, 6
#: An unknown has met a kink if a step fails, and its column's relative change is this many times
#: the step's relative length.
KINK = 100.0
#: Its scale is then multiplied by this, so that the other unknowns can go on.
KINK_SCALE = 100.0

# --- Acceptance: the second-order correction ---

#: More corrections of one step cost evaluations, and find no more solutions.
MOST_CORRECTIONS = 3
#: Each correction is damped this much more than the last, so that it does not also advance.
CORRECTION_DAMPING = 30.0
#: A linearisation error of more than this many step norms cannot be corrected.
LARGEST_ERROR = 3.0
#: Corrections go on only while each multiplies `1 − ratio` by at most this.
CONTRACTION = 0.9
#: The same in a large sparse solve. Its steps have no bound, and slow corrections would wander off.
SPARSE_CONTRACTION = 0.5

# --- Acceptance: when the model includes the curvature of `c` ---

#: Use the curvature once it would change the predicted reduction by this share.
CURVATURE_MATTERS = 0.1
#: Do not use it while each step lowers a sum of squares by this share (Fletcher and Xu, 1987).
SLOW_FALL = 0.2
#: Do not use it in this many first steps of a hot loop, whose residuals are far from the last ones.
ROUGH_STEPS = 3
#: Where the Hessian is dear, a hot loop takes this many steps without it. Most fits end sooner.
FEWEST_PLAIN_STEPS = 10

# --- Scaling: the diagonal `D` (Moré, 1978) ---

#: A scale falls by at most this factor in a step, so an unknown stays damped as its effect fades.
SCALE_MEMORY = 0.9
#: A remembered scale is at most this multiple of its column. More would freeze the unknown.
STALEST_SCALE = 1e6
#: Doubling an unknown is damped like a change of `c` by this multiple of its norm.
RELATIVE_SCALE = 5.0
#: The resulting scale is at most this multiple of the column, so an unknown near 0 can leave 0.
MOST_RELATIVE_SCALE = 1e4
#: An unknown is tried at 0 once it is below this many spacings of its largest size so far.
VANISHED = 64.0

# --- Step ---

#: A subproblem's allowed error: shares of its reduction, and of the objective's rounding error.
#: Further digits cost a factorising subsolver little, and a matrix-free one much.
FACTORIZING_ACCURACY, MATRIX_FREE_ACCURACY = (0.1, 0.1), (0.1, 0.5)
#: The share of the rounding error once `x` rests on kinks. Less would fit the noise in `c`.
RESTING_ACCURACY = 2.0
#: The first two steps from a saddle point, one for each sign, aim to gain this share of the
#: objective. Each later pair aims at `ESCAPE_SHRINK` times less.
ESCAPE_SHARE, ESCAPE_SHRINK, MOST_ESCAPES = 0.1, 100.0, 10
#: If the derivatives at the start are undefined, try this many points beside it, one on each side.
MOST_SAMPLES = 2

# --- Termination ---

#: A pass without visible progress adds this to the idle count, or 1 if it learnt something.
WASTED = 10
#: At this count the point is tested. The damping has fallen by 1e-9, which would reveal a descent.
SETTLED = 3 * WASTED
#: At this count the solve gives up.
STALLED = 10 * WASTED
#: A gain of fewer rounding errors than this, as along a kink, is no visible progress.
SLIGHT = 1e3
#: In a large sparse fit, neither is a relative gain of `CREEPING √rtol`. Some unknowns of such a
#: fit, like the far points of a scene, may recede for ever.
CREEPING = 0.01
#: While the steps shrink by this factor, they are still converging.
SHRINKING = 0.9
#: A step that grows by this factor was held back by the damping.
GROWING = 10.0

# --- Matrix-free solves ---

#: This many random products estimate each column's norm to about 20%.
COLUMN_PROBES = 16
#: The norms are estimated again after the Jacobian has changed by this share.
MOST_DRIFT = 0.3
#: The largest factor on the damping in one step, if the subsolver slows down as the damping falls.
MOST_DAMPING_CHANGE = 30.0
#: If the model's curvature is below this multiple of the damping, the damping alone sets the step.
DAMPING_DOMINATES = 1.25
#: The damping is raised for a slow subsolver only if the curvature is above this multiple of it.
SPARE_CURVATURE = 10.0
#: After this many steps a solve goes on with a dense Jacobian, which gives it the curvature of `c`.
MOST_STEPS_BEFORE_DENSE = 30
#: It also does so once its inner steps exceed the cost of one dense step by this many.
SPARE_INNER_STEPS = 300

# --- The hot loop ---

#: A step from the normal equations may lose at most this share of its digits.
GRAM_DIGITS = 0.5
#: Its active bounds are right if no single unknown could add more than this share to its gain.
GAIN_LEFT = 0.25
#: An unknown may exceed `LONGEST_MOVE` only if the model predicts the reduction to this share.
MODEL_ERROR = 0.25
#: `|Jⱼ|·|w|`, which the test of success reads, is seldom below this share of `‖Jⱼ‖ ‖w‖`.
LEAST_OVERLAP = 0.3
#: Where the Hessian is dear, the first step gets an error of this share, which breaks symmetries.
NUDGE = 0.01
#: A fit that ends in fewer steps than this may have started on a saddle point.
FEWEST_NUDGED_STEPS = 3
