"""The sizes that steer a solve: the scale of the unknowns, the first damping, the unit of `c`."""

import jax
import jax.numpy as jnp

from ..._core.numerics import epsilon, norm
from ..._linalg.sparse_factor import is_drawn_out
from ..._linearization.point import Sizes
from . import constants
from .state import Local, Memory, Outcome, Setup

_LARGEST_UNIT = 2.0**120


def measured(setup: Setup, memory: Memory, scales: Sizes, rounding: jax.Array) -> Memory:
    """Record the current point's sizes. Once its derivatives are first known, set the damping."""
    problem, now = setup.problem, is_starting(memory)
    natural, pattern = scales.w / scales.c, problem.c.pattern
    damping = first_damping(natural, memory.damping, needed=setup.needs_damping)
    if pattern is not None and problem.h.function._is_square and is_drawn_out(pattern):
        damping = jnp.where(damping == memory.damping, 1, constants.DRAWN_OUT_DAMPING) * damping
    first = jnp.isnan(memory.first_value)
    return memory._replace(
        rounding=rounding,
        length=scales.c,
        proposal=memory.proposal._replace(norm=jnp.where(now, scales.c, memory.proposal.norm)),
        counters=memory.counters._replace(attempts=jnp.where(now, 0, memory.counters.attempts)),
        scale=_next_scale(setup, memory, scales),
        damping=jnp.where(now, damping, memory.damping),
        natural=jnp.where(now, natural, memory.natural),
        first_value=jnp.where(first, memory.outside(memory.value), memory.first_value),
    )


def is_starting(memory: Memory) -> jax.Array:
    """Tell whether the start's derivatives have just been found."""
    return memory.defined & (memory.natural == 0)


def first_damping(natural: jax.Array, warm: jax.Array, *, needed: bool) -> jax.Array:
    """Return an earlier solve's damping if it is sensible, or else a share of the natural one.

    `needed` says that the subsolver slows down as the damping falls.
    """
    cold = natural * (1 if needed else constants.FIRST_DAMPING)
    return jnp.where((warm > 0) & (warm < constants.WARM_DAMPING * cold), warm, cold)


def _next_scale(setup: Setup, memory: Memory, scales: Sizes) -> jax.Array:
    """Return `D`: each unknown's effect on `c`, or more, with a fading memory (Moré, 1978).

    If `D` were just the columns' norms, the unknown with the least effect would take the longest
    step. So `D` also damps each unknown's relative change, in proportion to the norm of `c`. That
    is left out for an unknown that started at 0, whose size is unknown.
    """
    columns = scales.columns
    if setup.is_dense:
        size = jnp.maximum(jnp.abs(memory.x), memory.extent)
        unknown = (setup.problem.x0 == 0) | (size == 0)
        relative = jnp.where(unknown, 0, constants.RELATIVE_SCALE * scales.c / size)
        relative = jnp.minimum(relative, constants.MOST_RELATIVE_SCALE * columns)
        columns = jnp.maximum(columns, relative)
    stalest = jnp.where(columns > 0, constants.STALEST_SCALE * scales.columns, jnp.inf)
    # A large sparse solve remembers no scales. There a column may shrink for good, as those of a
    # scene's far points do.
    kept = 0 if setup.is_large_and_sparse else constants.SCALE_MEMORY
    faded = jnp.minimum(kept * memory.scale, stalest)
    scale = jnp.maximum(columns, jnp.where(memory.outcome == Outcome.ACCEPTED, faded, memory.scale))
    return jnp.where(memory.defined, scale, memory.scale)


def snap_to_zero(z: jax.Array, memory: Memory) -> tuple[jax.Array, jax.Array]:
    """Put an unknown that has shrunk by all of its digits at 0. Return `z`, and the new `extent`.

    Near a solution at 0 the relative errors do not shrink, so only 0 itself can pass the test.
    """
    size, limit = jnp.abs(memory.x), constants.VANISHED * epsilon(z) * memory.extent
    vanished = jnp.abs(z) < jnp.minimum(limit, size)
    # Unknowns that vanish at different rates must be tried at 0 together.
    effect = jnp.max(jnp.where(vanished, memory.scale * limit, 0))
    along = (memory.scale > 0) & (memory.scale * jnp.abs(z) < effect)
    z = jnp.where(vanished | along, 0, z)
    return z, jnp.where(vanished, 0, jnp.maximum(memory.extent, size))


def rescaled(setup: Setup, memory: Memory, local: Local, wanted: jax.Array) -> tuple[Memory, Local]:
    """Choose the unit that brings `c` near 1 without making its Jacobian overflow.

    In float32 the squares of residuals below 1e-19 underflow, and those above 1e19 overflow.
    Multiplying `c` by a power of two prevents both, and changes no digit of any iterate.
    """
    if memory.unit is None:
        return memory, local
    point, guess, proposal = local.point, local.guess, memory.proposal
    jacobian = jnp.maximum(norm(point.norms), norm(point.norms * point.x))
    size = jnp.maximum(norm(point.c), epsilon(point.c) ** 3 * jacobian)
    # Keeping only the exponent's bits rounds down to a power of two, for far less than `frexp`.
    power = (size.view(jnp.int32) & 0x7F800000).view(jnp.float32)
    factor = jnp.clip(0.5 / power, 1 / _LARGEST_UNIT, _LARGEST_UNIT)
    factor = jnp.clip(memory.unit * factor, 1 / _LARGEST_UNIT, _LARGEST_UNIT) / memory.unit
    factor = jnp.where(wanted & (size > 0) & (size < jnp.inf), factor, 1)

    point = point.times(factor)
    guess = guess._replace(w=factor * guess.w, v=factor * guess.v * factor)
    return memory._replace(
        value=jnp.where(wanted, setup.problem.value(point.x, point.c), memory.value),
        norms=factor * memory.norms,
        proposal=proposal._replace(norm=factor * proposal.norm, gap=factor * proposal.gap * factor),
        scale=factor * memory.scale,
        last_norm=factor * memory.last_norm,
        unit=factor * memory.unit,
    ), local._replace(point=point, guess=guess, image=factor * local.image)
