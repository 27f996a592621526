"""The constants of the default method, each with its reason. All are free of units.

`benchmarks/reliability/ablation.py` measures what is lost without each technique.
"""

# The ratio test, of the actual reduction to the predicted one (Nocedal and Wright, section 4.1).
ACCEPTABLE = 0.1  # Below this, a reduction is more likely luck than the model's doing.
POOR, GOOD = 0.25, 0.75  # The textbook's limits for a shorter and a longer next step.
ROUNDING = 4  # The rounding error of `c`, in spacings of its largest terms.

# The damping, 1 / t.
FIRST_DAMPING = 0.01  # As a share of the natural one: nearly a Gauss-Newton step.
DRAWN_OUT_DAMPING = 1e-6  # A further factor for a sum of squares on a chain or a mesh.
WARM_DAMPING = 1e6  # A warm start's is ignored above this multiple of that, as after a stall.
GROWTH = 3.0  # After a rejection. Its inverse is the least fall after a good step.
WILD, WILD_GROWTH = -100.0, 10.0  # If the ratio is below −100, the damping grows by 10 instead.
FASTEST_FALL = 1e-3  # It must fall superlinearly for the steps to converge so.

# The scale `D` of the unknowns (Moré, 1978).
SCALE_MEMORY = 0.9  # Keeps damping an unknown just as it loses its effect.
STALEST_SCALE = 1e6  # Beyond this multiple of its column, a remembered scale freezes the unknown.
RELATIVE_SCALE = 5.0  # Doubling an unknown is damped like a change of `c` by this many lengths.
MOST_RELATIVE_SCALE = 1e4  # As a multiple of the column, so that an unknown near 0 can leave it.
VANISHED = 64.0  # Within this many spacings of its largest size, an unknown is tried at 0.

# The bound on a step.
LONGEST_MOVE = 10.0  # In multiples of an unknown, unless its column stays as it was.
FEW_UNKNOWNS = 10  # With more, that limit grows in proportion.
LEAST_EFFECT = 0.2  # A step may not leave a column with less than this share of its norm,
MOST_REFUSALS = 6  # unless it insists this often.
KINK = 100.0  # A column that changes this much faster than a failed step is long has met a kink,
KINK_SCALE = 100.0  # and its scale grows by this, so that the other unknowns can go on.

# The second-order correction.
MOST_CORRECTIONS = 3  # More cost evaluations, and find no more solutions.
CORRECTION_DAMPING = 30.0  # Each is damped this much more, so that it does not also advance.
LARGEST_ERROR = 3.0  # In step norms. A larger linearisation error cannot be corrected.
CONTRACTION = 0.5  # In a large sparse solve, each correction must halve `1 − ratio`.

# The curvature of `c`.
CURVATURE_MATTERS = 0.1  # Use it once it is worth this share of the predicted reduction,
SLOW_FALL = 0.2  # but not while a sum of squares loses this share a step (Fletcher and Xu, 1987).
ROUGH_STEPS = 3  # Nor in a hot loop's first steps, whose residuals are no guide to the last ones.
ESCAPE_SHARE = 0.1  # The first step from a saddle point aims at this share of the objective,
ESCAPE_SHRINK = 100.0  # and each later pair, one for each sign, at this much less.
MOST_ESCAPES = 10
# Where the Hessian is dear, the hot loop goes without it for this long, since most fits end sooner.
FEWEST_PLAIN_STEPS = 10
NUDGE = 0.01  # It then breaks symmetries by an error of this share in its first step.
FEWEST_NUDGED_STEPS = 3  # A fit that ends sooner may have started on a saddle point.

# Stagnation. A pass without visible progress adds `WASTED` to a count, or 1 if it learnt something.
WASTED = 10
SETTLED = 3 * WASTED  # Enough for the damping to fall by 1e-9, which would show a hidden descent.
STALLED = 10 * WASTED
ACCEPTABLE_ERROR = 1e-4  # A settled point must pass the test to this, or to ∛ε if that is more.
SLIGHT = 1e3  # A gain of fewer rounding errors than this, as along a kink, is no visible progress.
CREEPING = 0.01  # Nor is this share of √rtol in a large sparse fit, whose points may recede.
SHRINKING = 0.9  # A sequence that falls by this factor is still converging,
GROWING = 10.0  # and a step that grows by this factor was held back by the damping.
MOST_SAMPLES = 2  # The points beside a start, one on each side, that may lend it their derivatives.

# The test of success.
ROUNDING_AT_ZERO = 64.0  # That of an objective of 0 at `x = 0`, in ε² of its typical size.
INACTIVE = 10.0  # An entry of `c` this much above all that counts cannot have a typical multiplier.
LEAST_COUNTED = 1e-4  # The least share of a column that lies in entries which count, as a rule.
TEST_PROBES, PROBE_MARGIN = 4, 10.0  # Their estimate of a norm is seldom too low by this factor.

# The normal equations.
GRAM_DIGITS = 0.5  # They give a step only if it loses at most this share of its digits,
GAIN_LEFT = 0.25  # and if changing one bound's status would add at most this share to its gain.
MODEL_ERROR = 0.25  # An unknown may leap only if the model predicts the reduction to this share.
LEAST_OVERLAP = 0.3  # `|Jⱼ|·|w|`, which the test reads, is seldom below this share of `‖Jⱼ‖ ‖w‖`.

# The accuracy of a subproblem, as shares of its reduction and of the objective's rounding error.
FACTORIZING_ACCURACY = 0.1, 0.1  # Further digits cost a Newton-type subsolver little,
MATRIX_FREE_ACCURACY = 0.1, 0.5  # and a first-order one much.
RESTING_ACCURACY = 2.0  # At rest on kinks, a smaller second share would fit the noise in `c`.

# Matrix-free solves.
COLUMN_PROBES = 16  # They estimate each column's norm to about 20%.
MOST_DRIFT = 0.3  # The relative change of the Jacobian after which they are repeated.
MOST_DAMPING_CHANGE = 30.0  # For a subsolver whose cost grows as the damping falls.
SPARE_CURVATURE = 10.0  # That damping may rise only if it is this far below the model's curvature.
MOST_STEPS_BEFORE_DENSE = 30  # A solve that needs more lacks the curvature of `c`.
SPARE_INNER_STEPS = 300  # What it may spend beyond the cost of one dense step.
