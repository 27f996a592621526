"""Accepting, correcting or rejecting a trial point, and setting the damping `1 / t` from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import epsilon, inner, magnitude
from ..._linearization.point import Point
from ..._runtime.control import computed_once
from . import constants
from .state import Counters, Local, Memory, Outcome, Purpose, Setup
from .termination import count_idle, reason_to_stop


class Trial(NamedTuple):
    """How the trial point `z` compares with the model at `x`.

    Attributes:
        value: The objective at `z`.
        defined: Whether `c` and its Jacobian are finite there.
        norms: The norms of that Jacobian's columns.
        actual: The reduction of the objective.
        error: The norm of the linearisation error `e = c(z) − c(x) − J (z − x)`.
        second_order: `w·e`, which the curvature of `c` would have added to the model.
        recoverable: The rest of what `e` costs, which a correction may win back.
        as_predicted: Whether rounding explains `e`.
        column_change: The norm of the change of each column, or None if steps are not bounded.
        turned: Whether a column may have changed by more than `column_change` shows.
        remaining: `‖c(z)‖ / ‖c(x)‖`.
    """

    value: jax.Array
    defined: jax.Array
    norms: jax.Array
    actual: jax.Array
    error: jax.Array
    second_order: jax.Array
    recoverable: jax.Array
    as_predicted: jax.Array
    column_change: jax.Array | None
    turned: jax.Array
    remaining: jax.Array


def compare(setup: Setup, memory: Memory, local: Local, trial: Point) -> tuple[Trial, jax.Array]:
    """Return how the trial point compares with the model, and the linearisation error.

    The reductions are sums of changes, entry by entry, so a huge residual does not drown the rest.
    """
    problem, point, h, change = setup.problem, local.point, setup.problem.h, None
    error = _change(setup, point, trial) - local.image
    error = jnp.where(jnp.abs(error) <= local.noise, 0, error)
    actual = -h.change(point.c, local.image + error) - problem.g_change(point.x, trial.x)
    second_order, size = inner(local.guess.w, error), magnitude(h.weights() * error)
    # A large sparse solve has no bound on its steps, because some unknown would always break it.
    if trial.jacobian is not None and not setup.is_large_and_sparse:
        change = trial.jacobian.minus(point.jacobian).column_norms(h.weights())
    return Trial(
        value=problem.value(trial.x, trial.c),
        defined=trial.is_finite,
        norms=trial.norms,
        actual=actual,
        error=size,
        second_order=second_order,
        recoverable=memory.proposal.linear - actual - second_order,
        as_predicted=~(size > 0),
        column_change=change,
        turned=jnp.asarray(False),
        remaining=magnitude(trial.c) / magnitude(point.c),
    ), error


def _change(setup: Setup, point: Point, trial: Point) -> jax.Array:
    """Return the change of `c`.

    Near the minimum of a smooth objective, `J` is about 0, so `|J| |x|` underestimates the rounding
    error of a difference of values. For a tiny step, use the trapezoidal rule on `J` instead
    (Hager and Zhang, 2005).
    """
    if not setup.problem.h.function._has_linear_part or point.curvature is None:
        return trial.c - point.c
    assert point.jacobian is not None
    assert trial.jacobian is not None
    step = trial.x - point.x
    tiny = jnp.all(jnp.abs(step) <= epsilon(step) ** 0.45 * jnp.abs(point.x))
    mean = (point.jacobian.jvp(step) + trial.jacobian.jvp(step)) / 2
    return jnp.where(tiny, mean, trial.c - point.c)


def judge(setup: Setup, memory: Memory, trial: Trial) -> Memory:
    """Decide the trial point's `outcome`, and whether there is a `reason` to stop."""
    counters, proposal = memory.counters, memory.proposal
    stepping, escaping = memory.purpose == Purpose.STEP, memory.purpose == Purpose.ESCAPE
    agreement = _ratio(memory, trial)
    leaps, disables, scale = _bound(setup, memory, trial, agreement)
    disables = stepping & disables & (agreement > 0)
    ratio = jnp.where(computed_once(stepping & leaps | disables), -jnp.inf, agreement)

    moving = stepping | escaping
    correcting = computed_once(moving & _wants_correction(setup, memory, trial, ratio))
    accepted = computed_once(moving & ~correcting & (ratio >= constants.ACCEPTABLE))
    outcome = jnp.where(escaping, jnp.int32(Outcome.TRAPPED), jnp.int32(Outcome.REJECTED))
    outcome = jnp.where(correcting, jnp.int32(Outcome.CORRECTING), outcome)
    outcome = jnp.where(accepted, jnp.int32(Outcome.ACCEPTED), outcome)
    outcome = jnp.where(moving, outcome, jnp.int32(Outcome.ADOPTED))

    moved, relinearized = accepted | (memory.purpose == Purpose.START), accepted | ~moving
    concluded, uncorrected = stepping & ~correcting, counters.corrections == 0
    idle, settled = count_idle(setup, memory, trial.norms, accepted)
    informed = stepping & uncorrected & jnp.isfinite(trial.actual)
    return memory._replace(
        x=jnp.where(moved, memory.z, memory.x),
        value=jnp.where(moved, trial.value, memory.value),
        origin=jnp.where(relinearized, memory.z, memory.origin),
        norms=jnp.where(relinearized, trial.norms, memory.norms),
        defined=jnp.where(relinearized, trial.defined, memory.defined),
        outcome=outcome,
        # The dual point of a corrected step belongs to another point, and cannot be tested.
        reason=jnp.where(concluded & uncorrected, reason_to_stop(setup, memory, settled), 0),
        counters=Counters(
            corrections=jnp.where(correcting, counters.corrections + 1, 0),
            attempts=jnp.where(accepted, 0, counters.attempts + (outcome == Outcome.TRAPPED)),
            refusals=counters.refusals + disables,
            idle=jnp.where(concluded | accepted, idle, counters.idle),
        ),
        steps=memory.steps + (accepted | (memory.steps < 0)),
        scale=jnp.where(stepping, scale, memory.scale),
        damping=jnp.where(concluded, _damping(setup, memory, ratio, accepted), memory.damping),
        stationarity=jnp.where(concluded, proposal.stationarity, memory.stationarity),
        ratio=ratio,
        rejected=jnp.where(concluded, ~accepted, memory.rejected),
        last_norm=jnp.where(accepted, proposal.norm, memory.last_norm),
        curved=jnp.where(informed, _wants_curvature(setup, memory, trial), memory.curved),
    )


def _ratio(memory: Memory, trial: Trial) -> jax.Array:
    """Return the actual reduction over the predicted one (Nocedal and Wright, Algorithm 4.1).

    It is −∞ if the trial point is of no use.
    """
    proposal, actual = memory.proposal, trial.actual
    ratio = jnp.where(proposal.predicted > 0, actual / proposal.predicted, -1)
    gave_up = (proposal.predicted == 0) & ~proposal.solved
    ratio = jnp.where(gave_up, -jnp.inf, ratio)
    # Where rounding hides the predicted reduction, a step is good unless it visibly ascends.
    level = (proposal.flat | proposal.small) & (actual >= -memory.rounding)
    level &= proposal.flat & trial.as_predicted | ~(ratio > 0.5)
    ratio = jnp.where(level, jnp.where(trial.as_predicted, 1, 0.5), ratio)
    # Many such steps could add up to an ascent, so reject any point that is above the start.
    ceiling = memory.first_value + 4 * epsilon(actual) * jnp.abs(memory.first_value)
    ratio = jnp.where(memory.outside(trial.value) > ceiling, jnp.minimum(ratio, 0), ratio)
    return jnp.where(jnp.isfinite(actual) & trial.defined, ratio, -jnp.inf)


def _bound(
    setup: Setup, memory: Memory, trial: Trial, ratio: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Tell whether an unknown leaps, and whether one loses its effect. Also return the new scale.

    An unknown *leaps* if it moves by over `LONGEST_MOVE` times its size while its column changes by
    over half. It may have crossed a pole or many periods, so the step is rejected whatever its
    ratio, and that unknown's scale is raised. If the column does not change, the unknown enters `c`
    linearly, and may move any distance. An unknown *loses its effect* if its column shrinks
    sharply. It has then reached a plateau, which it might never leave.
    """
    proposal, change, no = memory.proposal, trial.column_change, jnp.asarray(False)
    if change is None:
        return no, no, memory.scale
    excess = _excess(setup, memory, trial, ratio)
    leaps = (trial.turned | ~(change <= memory.norms / 2)) & (excess > 1)
    at_kink = change * memory.length > constants.KINK * memory.scale * proposal.norm
    factor = jnp.where(at_kink & (ratio < constants.ACCEPTABLE), constants.KINK_SCALE, 1)
    # A damped unknown moves in inverse proportion to the square of its scale.
    raised = memory.scale * jnp.where(leaps, jnp.sqrt(excess), factor)
    # Allow a column to shrink in proportion to the residuals. Skip this rule if the model has
    # curvature, which predicts how the columns change.
    least = constants.LEAST_EFFECT * jnp.fmin(1, trial.remaining) * memory.norms
    refusable = (memory.counters.refusals < constants.MOST_REFUSALS) & ~memory.curved
    disables = jnp.any(trial.norms < least) & refusable & ~proposal.flat & ~proposal.small
    return jnp.any(leaps), disables, jnp.where(jnp.isfinite(raised), raised, memory.scale)


def _excess(setup: Setup, memory: Memory, trial: Trial, ratio: jax.Array) -> jax.Array:
    """Return each unknown's move, over the longest that is safe."""
    problem = setup.problem
    move, size = jnp.abs(memory.z - memory.x), jnp.maximum(memory.extent, jnp.abs(memory.x))
    # An unknown that started at 0 is measured by the move whose linearisation error is as long as
    # `c`. If it has no effect even at the trial point, 1 stands in.
    effect = memory.length / trial.norms
    curving = jnp.sqrt(move * jnp.where(effect < epsilon(move) ** -0.5, effect, 1))
    size = jnp.where((problem.x0 == 0) | (size == 0), jnp.maximum(size, curving), size)
    # Among many unknowns, some start near 0 by chance.
    longest: Any = constants.LONGEST_MOVE * max(1, move.size / constants.FEW_UNKNOWNS)
    if problem.h.function._has_linear_part:
        # This model includes the curvature. If it predicts exactly, allow a far longer move.
        longest = jnp.where(jnp.abs(ratio - 1) < epsilon(ratio) ** 0.5, longest**4, longest)
    return move / size / longest


def _wants_correction(setup: Setup, memory: Memory, trial: Trial, ratio: jax.Array) -> jax.Array:
    """Tell whether a second-order correction could make a poor trial point good.

    A straight step leaves a curved kink or a narrow valley of the objective: the Maratos effect. A
    more heavily damped step from the trial point may bring it back (Fletcher, 1982).
    """
    proposal, counters = memory.proposal, memory.counters
    sparse = setup.is_large_and_sparse
    contraction = constants.SPARSE_CONTRACTION if sparse else constants.CONTRACTION
    promising = jnp.where(
        counters.corrections == 0,
        trial.recoverable > (1 - constants.GOOD) * proposal.predicted,
        1 - ratio < contraction * (1 - memory.ratio),
    )
    # Leaving a curved kink lowers the ratio of every step, which would keep the steps short. So
    # unless `h` is a sum of squares, correct every step that is not good.
    poor = ratio < (constants.POOR if setup.problem.h.function._is_square else constants.GOOD)
    near = trial.error < constants.LARGEST_ERROR * proposal.norm
    sound = proposal.solved & (proposal.predicted > memory.rounding) & ~proposal.small
    allowed = (counters.corrections < constants.MOST_CORRECTIONS) & (ratio > -jnp.inf)
    # The test of success needs an uncorrected step, so stop correcting just before a stall.
    allowed &= counters.idle < constants.STALLED - 2 * constants.WASTED
    return promising & poor & near & sound & allowed


def _wants_curvature(setup: Setup, memory: Memory, trial: Trial) -> jax.Array:
    """Choose the model that would have predicted better (Dennis, Gay and Welsch, 1981)."""
    problem, proposal = setup.problem, memory.proposal
    if setup.has_newton_steps:
        # Where the curvature does not matter, conjugate gradients find that out in one product.
        slow = (trial.actual > 0) & (trial.actual < constants.SLOW_FALL * memory.value)
        return memory.curved | slow
    available = setup.is_matrix_free or setup.has_hot_loop or problem.c.has_hessian
    if problem.h.function._has_linear_part or not available:
        return memory.curved
    effect = jnp.abs(trial.second_order)
    helps = effect > constants.CURVATURE_MATTERS * proposal.predicted
    if setup.has_hot_loop:
        # In the hot loop `second_order` includes `‖e‖²`, which dominates if a step overshoots.
        helps &= (trial.actual > 0) & (memory.steps >= constants.ROUGH_STEPS)
        # It also includes the error of a robust loss's quadratic model, which fades by itself.
        if setup.spares_hessians or not problem.h.function._is_square:
            helps &= memory.steps >= max(constants.FEWEST_PLAIN_STEPS, memory.x.size)
    if problem.h.function._is_square:
        # The dual of a sum of squares that is falling fast is about to vanish, and so is `H`.
        helps &= trial.actual < constants.SLOW_FALL * memory.value
    unexplained = jnp.abs(trial.second_order - (proposal.linear - proposal.predicted))
    return jnp.where(memory.curved, ~(unexplained > effect + memory.rounding), helps)


def _damping(setup: Setup, memory: Memory, ratio: jax.Array, accepted: jax.Array) -> jax.Array:
    """Return the next damping (after Nielsen, 1999)."""
    damping, proposal, fall = memory.damping, memory.proposal, 1 / constants.GROWTH
    # After a rejection, raise the damping at least to where it shortens the step.
    growth = jnp.where(ratio < constants.WILD, constants.WILD_GROWTH, constants.GROWTH)
    raised = jnp.fmax(growth * damping, (growth - 1) * proposal.model_curvature)

    # After a good step, lower it in proportion to the model's error. If the step before that was
    # rejected, lower it only by `GROWTH`.
    fastest = jnp.where(memory.rejected, fall, constants.FASTEST_FALL)
    factor = jnp.minimum(jnp.maximum(2 * jnp.abs(1 - ratio), fastest), fall)
    factor = jnp.where(ratio > constants.GOOD, factor, jnp.where(ratio > constants.POOR, 1, 2))
    if setup.needs_damping:
        factor = _factor_for_first_order(memory, factor)
        # Near convergence, rejections are rounding noise. The damping must still fall, so that
        # the multipliers converge.
        accepted |= proposal.slight & (ratio > -jnp.inf)
    # Keep a floor. Below it, rounding errors would push `x` along directions that have no effect.
    needless = epsilon(ratio) ** 0.5 * proposal.model_curvature
    floor = jnp.where(proposal.flat & proposal.undamped, damping, jnp.minimum(needless, damping))
    relaxed = jnp.maximum(jnp.maximum(damping * factor, floor), 1e3 * jnp.finfo(ratio.dtype).tiny)
    return jnp.where(accepted, relaxed, jnp.where(jnp.isfinite(raised), raised, damping))


def _factor_for_first_order(memory: Memory, factor: jax.Array) -> jax.Array:
    """Lower the damping only where it shortens the step, and raise it if the subsolver laboured."""
    proposal, most, growth = memory.proposal, constants.MOST_DAMPING_CHANGE, constants.GROWTH
    # This is 1 where the damping alone sets the step.
    excess = proposal.model_curvature / memory.damping
    kept = jnp.maximum(factor, jnp.where(excess < constants.DAMPING_DOMINATES, 1 / growth, 1))
    laboured = proposal.laboured & (excess > constants.SPARE_CURVATURE)
    factor = jnp.where(laboured, jnp.minimum(excess / growth, most), kept)
    # A warm start begins by repeating the last step, in proportion to `t`. Where the steps shrink
    # fast, as toward a sharp minimum, `t` must shrink with them.
    shrinking = growth * proposal.norm < memory.last_norm
    factor = jnp.where(shrinking & (excess > growth), jnp.minimum(excess, most), factor)
    # Once `x` has converged, the KKT residual is `damping * u`, so lower the damping quickly.
    factor = jnp.where(proposal.slight, 1 / most, factor)
    return jnp.where(proposal.solved, factor, growth)
