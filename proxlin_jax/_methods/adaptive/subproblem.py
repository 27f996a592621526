"""The Levenberg-Marquardt or Sℓ1QP step: one damped, scaled, convex model of the objective.

It minimises `g(z) + h(c + J d) + dᵀ H d / 2 + damping ‖D d‖² / 2`, where `d = z − x`.
"""

import jax
import jax.numpy as jnp

from ..._core.counts import Counts
from ..._core.numerics import divide, epsilon, inner, magnitude
from ..._functions.term import Term
from ..._linalg.jacobians import Jacobian
from ..._linearization.point import Scales
from ..._linearization.problem import Composite
from ..._subsolvers.choice import is_large_and_sparse
from ..._subsolvers.fast_gradient import BRISK_STEPS
from ..._subsolvers.model import Accuracy, Guess, Model, Step, Subsolver
from . import constants
from .memory import Memory, Proposal

# The point about which a model is built, `c` there, and the Jacobian.
Linearization = tuple[jax.Array, jax.Array, Jacobian]


def model_of(
    problem: Composite, memory: Memory, at: Linearization, scales: Scales, damping: jax.Array
) -> Model:
    """Return the model in the scaled step `u = D d`, with the current point's curvature `H`."""
    (x, c, jacobian), curvature = at, memory.point.curvature
    scale = scales.positive(memory.scale, memory.point.x)
    if memory.origin is not None and problem.g is not None:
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


def guess_for(model: Model, memory: Memory) -> Guess:
    """Return the last dual point as a warm start."""
    guess = memory.proposal.guess
    return guess._replace(v=guess.v / model.scale)


def accuracy_for(subsolver: Subsolver, h: Term, memory: Memory, wanted: jax.Array) -> Accuracy:
    """Ask for a share of the reduction. A correction is judged by that of the step it corrects."""
    dense = subsolver._needs_matrix
    relative, share = constants.FACTORIZING_ACCURACY if dense else constants.MATRIX_FREE_ACCURACY
    floor = share * memory.rounding.value
    if subsolver._needs_damping(h):
        floor *= jnp.where(memory.proposal.slight, constants.RESTING_ACCURACY / share, 1)
    ceiling = jnp.where(memory.counters.corrections > 0, memory.proposal.predicted, jnp.inf)
    return Accuracy(relative, floor, ceiling, wanted)


def proposal_of(
    model: Model, step: Step, memory: Memory, scales: Scales, limits: tuple[jax.Array, jax.Array]
) -> Proposal:
    """Say what a step from the current point predicts, and whether it is small.

    `limits` bound the relative step and the relative KKT residual of the undamped model. A short
    step alone would prove nothing, since heavy damping or a loose inner solve also gives one.
    """
    h, (rtol, most_residual), rounding = model.h, limits, memory.rounding.value
    guess = memory.proposal.guess.after(step)
    linear = -h.change(model.c, step.image) - model.g_change(step.z)
    hvp = model.hvp(step.u)
    predicted = linear - inner(step.u, hvp) / 2
    offer, objective = jnp.abs(predicted) + step.gap, jnp.abs(memory.value)
    nonnegative = h.function._ignores_zeros and (model.g is None or model.g.function._is_set)

    columns, residual = scales.columns / model.scale, step.residual - model.damping * step.u
    w_size = scales.w
    if not h.function._is_square:
        w_size = jnp.maximum(w_size, magnitude(divide(step.w, h.weights())))
    size = w_size * jnp.where(columns > 0, columns, 1) + jnp.abs(step.v)
    short = magnitude(columns * step.u) <= rtol * (magnitude(scales.columns * model.x) + scales.c)
    # On a kink, a factorisation's own residual is rounding, which only the test of success judges.
    sharp = not h.is_smooth and memory.origin is None
    held = jnp.abs(model.damping * step.u if sharp else residual)
    balanced = jnp.all(held <= most_residual * size) & (step.solved | (not sharp))

    least_gain = constants.SLIGHT * rounding
    if h.is_smooth and is_large_and_sparse(memory.point.jacobian):
        least_gain += constants.CREEPING * jnp.sqrt(rtol) * objective
        # Redundant unknowns drift on rounding errors for ever, so here a step's effect counts too.
        short |= offer <= rtol**2 * objective

    if h.is_smooth and model.g is None:
        gradient = model.jacobian.vjp(h.gradient(model.c))
    else:
        gradient = jnp.abs(residual - hvp)
        gradient = jnp.maximum(gradient, memory.natural * jnp.abs(step.u))
    return Proposal(
        guess=guess._replace(v=guess.v * model.scale),
        image=step.image,
        linear=linear,
        predicted=predicted,
        gap=step.gap,
        stationarity=magnitude(model.scale * gradient),
        small=short & balanced & (offer <= rtol * objective + rounding),
        flat=offer <= rounding,
        slight=predicted <= least_gain,
        negligible=objective + (0 if nonnegative else offer) <= rounding,
        undamped=jnp.all(jnp.abs(residual) <= epsilon(offer) ** 0.75 * size),
        solved=step.solved,
        laboured=Counts(step.tally).inner_steps >= BRISK_STEPS,
    )
