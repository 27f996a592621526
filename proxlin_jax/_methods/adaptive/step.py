"""The Levenberg-Marquardt or Sℓ1QP step: one damped, scaled, convex model of the objective.

It minimises `g(z) + h(c + J d) + dᵀ H d / 2 + damping ‖D d‖² / 2`, where `d = z − x`. At a
stationary point, the step follows negative curvature instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.counts import Counts, tally
from ..._core.numerics import divide, epsilon, inner, magnitude
from ..._linalg.jacobians import Jacobian
from ..._linearization.point import Scales, Sizes
from ..._runtime.control import computed_once, select, when
from ..._subsolvers.choice import is_small
from ..._subsolvers.fast_gradient import BRISK_STEPS
from ..._subsolvers.model import Accuracy, Guess, Model, Step
from ..optimality import objective_size
from . import constants
from .matrix_free import search_for_descent, with_hessian_products
from .scaling import snap_to_zero
from .state import Dual, Local, Memory, Outcome, Proposal, Purpose, Setup


class Base(NamedTuple):
    """The point from which a step starts, `c` there, its Jacobian, and the current sizes."""

    x: jax.Array
    c: jax.Array
    jacobian: Jacobian
    scales: Scales


class Task(NamedTuple):
    """What a pass is to find. At most one holds.

    Attributes:
        step: The solution of the subproblem.
        escape: A direction of negative curvature, at a point that is stationary.
        derivatives: Those that the current point lacks.
    """

    step: jax.Array
    escape: jax.Array
    derivatives: jax.Array


def propose(
    setup: Setup, memory: Memory, local: Local, base: Base, task: Task
) -> tuple[Memory, Local, jax.Array]:
    """Choose the next trial point and its `purpose`, and tally the operations."""
    subsolver, correcting = setup.subsolver, memory.outcome == Outcome.CORRECTING
    damping = jnp.where(task.escape, slight_damping(memory, base.scales), step_damping(memory))
    model = _model(setup, memory, local, base, damping)
    model, operations = with_hessian_products(setup, memory, local, model)
    w, v, notes, key = local.guess
    guess = Guess(w, v / model.scale, memory.proposal.norm, notes, key)
    convex = subsolver._prepare(model, guess, task.escape)
    step = subsolver._solve(convex, guess, _accuracy(setup, memory, task.step))
    w, v, norm, notes, key = guess.after(step)
    proposal = _proposal(setup, memory, model, step, base.scales)._replace(norm=norm)

    direction, searching = convex.curvature and convex.curvature.direction, tally()
    if setup.is_matrix_free:
        direction, searching = search_for_descent(
            setup, memory, local, (convex, guess), task.escape
        )
    can_escape, exit_point, escape = _escape(model, direction, memory, base.scales)
    escaping = computed_once(task.escape & can_escape)

    # A correction is still judged by the step that it corrects.
    fresh = task.step & ~correcting
    purpose = jnp.where(correcting, memory.purpose, jnp.int32(Purpose.STEP))
    purpose = jnp.where(escaping, jnp.int32(Purpose.ESCAPE), purpose)
    memory = memory._replace(
        proposal=select(fresh, proposal, select(escaping, escape, memory.proposal)),
        purpose=jnp.where(task.derivatives, jnp.int32(Purpose.DERIVATIVES), purpose),
    )
    local = local._replace(
        guess=select(fresh, Dual(w, v * model.scale, notes, key), local.guess),
        image=jnp.where(task.step, step.image + jnp.where(correcting, local.image, 0), 0),
        wants_hessian=_wants_hessian(setup, memory),
    )
    memory = _with_trial_point(setup, memory, step.z, exit_point, escaping)
    return memory, local, operations + searching + step.tally * task.step


def step_damping(memory: Memory) -> jax.Array:
    """Return the damping of the next subproblem, which is raised for each correction."""
    corrections = memory.counters.corrections.astype(memory.damping.dtype)
    return memory.damping * jnp.exp(jnp.log(constants.CORRECTION_DAMPING) * corrections)


def slight_damping(memory: Memory, scales: Sizes) -> jax.Array:
    """Return a damping that hides no negative curvature but that of rounding."""
    return jnp.minimum(memory.damping, epsilon(memory.x) ** 0.5 * scales.w / scales.c)


def _model(setup: Setup, memory: Memory, local: Local, base: Base, damping: jax.Array) -> Model:
    """Return the model in the scaled step `u = D d`, with the current point's curvature `H`."""
    problem, (x, c, jacobian, scales), curvature = setup.problem, base, local.point.curvature
    scale = scales.positive(memory.scale, memory.x)
    if setup.is_matrix_free and problem.g is not None:
        # A first-order subsolver takes proximal steps on `g` in this metric.
        scale = problem.g.tie(scale)
    return Model(
        problem.h,
        problem.g,
        x,
        c,
        jacobian.scaled(scale),
        scale,
        damping,
        (scales.w, scales.c),
        curvature and curvature.scaled(scale),
        problem.components,
    )


def _accuracy(setup: Setup, memory: Memory, wanted: jax.Array) -> Accuracy:
    """Ask for a share of the reduction. A correction is judged by that of the step it corrects."""
    free = setup.is_matrix_free
    relative, share = constants.MATRIX_FREE_ACCURACY if free else constants.FACTORIZING_ACCURACY
    floor = share * memory.rounding
    if setup.needs_damping:
        floor *= jnp.where(memory.proposal.slight, constants.RESTING_ACCURACY / share, 1)
    ceiling = jnp.where(memory.counters.corrections > 0, memory.proposal.predicted, jnp.inf)
    return Accuracy(relative, floor, ceiling, wanted)


def _proposal(setup: Setup, memory: Memory, model: Model, step: Step, scales: Scales) -> Proposal:
    """Say what the subsolver's step predicts."""
    h, hvp = model.h, model.hvp(step.u) if step.hvp is None else step.hvp
    linear = -h.change(model.c, step.image) - model.g_change(step.z)
    columns, residual = scales.columns / model.scale, step.residual - model.damping * step.u
    w_size = scales.w
    if not h.function._is_square:
        w_size = jnp.maximum(w_size, magnitude(divide(step.w, h.weights())))
    size = w_size * jnp.where(columns > 0, columns, 1) + jnp.abs(step.v)
    held = jnp.abs(residual)
    if not (h.is_smooth or setup.is_matrix_free):
        # At a kink the subsolver's residual is only rounding error, so count the damping's alone.
        held = jnp.where(step.solved, jnp.abs(model.damping * step.u), jnp.inf)
    if h.is_smooth and model.g is None:
        gradient = model.jacobian.vjp(h.gradient(model.c))
    else:
        gradient = jnp.maximum(jnp.abs(residual - hvp), memory.natural * jnp.abs(step.u))
    return graded(
        setup,
        memory,
        scales,
        step.u / model.scale,
        predicted=linear - inner(step.u, hvp) / 2,
        gap=step.gap,
        imbalance=jnp.max(held / size),
    )._replace(
        linear=linear,
        stationarity=memory.outside(magnitude(model.scale * gradient)),
        undamped=jnp.all(jnp.abs(residual) <= epsilon(size) ** 0.75 * size),
        solved=step.solved,
        laboured=Counts(step.tally).inner_steps >= BRISK_STEPS,
        has_dual=jnp.asarray(True),
    )


def graded(
    setup: Setup,
    memory: Memory,
    scales: Sizes,
    d: jax.Array,
    *,
    predicted: jax.Array,
    gap: jax.Array,
    imbalance: jax.Array,
) -> Proposal:
    """Return the proposal of the step `d`, having found whether it is small, flat or slight.

    `imbalance` is the relative KKT residual of the undamped model. A short step alone would prove
    nothing, since heavy damping or a loose inner solve also gives one.
    """
    h, g, rtol, rounding = setup.problem.h, setup.problem.g, setup.tolerance.rtol, memory.rounding
    offer, objective = jnp.abs(predicted) + gap, jnp.abs(memory.value)
    length = magnitude(scales.columns * memory.x) + scales.c
    short, least_gain = magnitude(scales.columns * d) <= rtol * length, constants.SLIGHT * rounding
    if h.is_smooth and setup.is_large_and_sparse:
        least_gain += constants.CREEPING * jnp.sqrt(rtol) * objective
        # Rounding errors move redundant unknowns for ever, so a step with no gain counts as short.
        short |= offer <= rtol**2 * objective + jnp.where(rtol > 0, rounding, 0)
    nonnegative = h.function._ignores_zeros and (g is None or g.function._is_set)
    no = jnp.asarray(False)
    return Proposal(
        norm=jnp.zeros_like(gap),
        linear=predicted,
        predicted=predicted,
        gap=gap,
        stationarity=jnp.zeros_like(gap),
        small=short & (imbalance <= rtol**setup.power) & (offer <= rtol * objective + rounding),
        flat=offer <= rounding,
        slight=predicted <= least_gain,
        negligible=objective + (0 if nonnegative else offer) <= rounding,
        undamped=imbalance <= epsilon(gap) ** 0.75,
        solved=~no,
        laboured=no,
        has_dual=no,
    )


def _escape(
    model: Model, direction: jax.Array | None, memory: Memory, scales: Scales
) -> tuple[jax.Array, jax.Array, Proposal]:
    """Return whether there is a step along negative curvature, its end, and what it predicts.

    Along a direction of curvature −1, a step of `α` gains `α² / 2` (Moré and Sorensen, 1979).
    """
    proposal, attempts = memory.proposal, memory.counters.attempts
    if direction is None:
        return jnp.asarray(False), model.x, proposal
    size = objective_size(model.h, scales, memory.value)
    size = jnp.where(size > 0, size, scales.w * scales.c)
    if model.h.function._has_linear_part:
        # Such an objective may be near 0 by chance, so the size of `x` sets a length too.
        size = jnp.fmax(size, jnp.square(magnitude(model.scale * model.x) / magnitude(direction)))
    shrinking = jnp.log(constants.ESCAPE_SHRINK) * jnp.floor(attempts.astype(size.dtype) / 2)
    predicted = constants.ESCAPE_SHARE * size * jnp.exp(-shrinking)
    u = jnp.where(attempts & 1 == 0, 1, -1) * jnp.sqrt(2 * predicted) * direction
    norm = magnitude(u)
    exists = (norm > 0) & (attempts < constants.MOST_ESCAPES) & (predicted > memory.rounding)
    proposal = proposal._replace(
        norm=norm + scales.c,
        linear=jnp.zeros_like(size),
        predicted=predicted,
        small=~exists,
        flat=~exists,
        slight=predicted <= constants.SLIGHT * memory.rounding,
        solved=exists,
    )
    return exists, model.x + u / model.scale, proposal


def _with_trial_point(
    setup: Setup, memory: Memory, z: jax.Array, exit_point: jax.Array, escaping: jax.Array
) -> Memory:
    """Set the point that `memory.purpose` calls for. `z` is the subproblem's solution."""
    g, counters, extent = setup.problem.g, memory.counters, memory.extent
    sampling = memory.purpose == Purpose.DERIVATIVES
    if g is None or g.is_diagonal:
        z, extent = snap_to_zero(z, memory)
    z = jnp.where(sampling, _sample_point(memory), jnp.where(escaping, exit_point, z))
    if g is not None:
        z = g.project(z) if g.is_diagonal else when(sampling | escaping, g.project, z)
    counters = counters._replace(attempts=counters.attempts + ~memory.defined)
    return memory._replace(z=z, extent=extent, counters=counters)


def _sample_point(memory: Memory) -> jax.Array:
    """Return where to find the derivatives that the current point lacks.

    If they are undefined, as for a norm at 0, those of a point beside it stand in, as in gradient
    sampling (Burke, Lewis and Overton, 2005). Unequal offsets break ties between unknowns.
    """
    x = memory.x
    offset = epsilon(x) ** 0.5 * jnp.linspace(1, 2, x.size, dtype=x.dtype)
    offset *= jnp.where(x == 0, 1, jnp.abs(x)) * jnp.where(memory.counters.attempts == 0, 1, -1)
    return jnp.where(memory.defined, x, x + offset)


def hessian_is_cheap(setup: Setup) -> bool:
    """Tell whether every solve can afford one, to look for negative curvature at its end."""
    return setup.is_dense and is_small(*setup.problem.c.shape)


def _wants_hessian(setup: Setup, memory: Memory) -> jax.Array:
    """Tell whether the models use it, or the test of success is likely to follow."""
    proposal = memory.proposal
    likely = (proposal.small | proposal.flat) & ~proposal.negligible
    if not hessian_is_cheap(setup):
        likely = memory.counters.idle >= constants.SETTLED
    return memory.curved | likely | (memory.purpose == Purpose.DERIVATIVES) & memory.defined
