"""The iteration: drop a kink from the working set, search along a line, and add the kink met."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core import routing
from ..._core.counts import tally
from ..._core.numerics import epsilon, inner
from ..._functions.term import Term
from ..._linalg.dense import row_of
from ..._runtime.control import select, while_loop
from ..._runtime.sharding import varying
from ..hessians import convexify
from ..model import Accuracy, Guess, Model, Step, Subsolver
from .breakpoints import least_along
from .kinks import Kinks
from .working_set import FREE, WorkingSet

_STEPS_PER_SLOT = 40
# Along a search direction, the working set's residuals should not change. Any rate of change below
# this multiple of the largest of theirs is rounding error, and is set to 0.
_ROUNDING = 4


class Notes(NamedTuple):
    """The warm start that one solution provides for the next model.

    Attributes:
        kinks: For each slot, the index of its kink plus 1, or 0 if it has none.
        sharp: Whether the solution was a vertex with strict complementarity, so that the model
            rises at first order in every direction.
    """

    kinks: jax.Array
    sharp: jax.Array


class _Iterate(NamedTuple):
    """A point with its residuals, which are 0 exactly on the working set's kinks."""

    unknowns: jax.Array
    r: jax.Array
    working: WorkingSet
    blocked: jax.Array  # whether the last step ended on a kink
    taken: jax.Array


class _Prices(NamedTuple):
    """The multipliers at the minimum over the free directions, and the violations of optimality."""

    gradient: jax.Array  # along each free direction; 0 if within rounding error
    multipliers: jax.Array
    excess: jax.Array  # of each multiplier over its limits; 0 if within rounding error
    going: jax.Array  # whether `gradient` or `excess` is nonzero


@dataclasses.dataclass(frozen=True)
class ActiveSet(Subsolver):
    """A primal active-set method, which starts from the kinks of the last solution.

    A line search may cross any number of kinks, so without damping this is Barrodale and Roberts's
    simplex method. Near a solution the kinks stay the same, and one elimination solves the model.
    """

    def _unsupported(self, h: Term, g: Term | None) -> str | None:
        fits = h.is_polyhedral and (g is None or (g.is_polyhedral and g.is_diagonal))
        return None if fits else "real, piecewise linear `h` and `g`, with `g` separable"

    def _blank_notes(self, h: Term) -> Notes:
        return Notes(jnp.zeros(routing.MOST_SLOTS, jnp.int32), jnp.asarray(False))

    def _prepare(self, model: Model, guess: Guess, examining: jax.Array) -> Model:
        if (curvature := model.curvature) is not None:
            # No curvature of `c` can turn a sharp minimum into a saddle point.
            active = curvature.active & ~(examining & guess.notes.sharp)
            model = dataclasses.replace(model, curvature=curvature._replace(active=active))
        return convexify(model, guess, examining, keep_if_definite=False)

    def _solve(self, model: Model, guess: Guess, accuracy: Accuracy) -> Step:
        kinks = Kinks(model, guess.step_norm)
        slots = kinks.cost.size

        def advance(state: tuple[_Iterate, _Prices]) -> tuple[_Iterate, _Prices]:
            following = _descend(kinks, *state)
            return following, _price(kinks, following)

        start = _warm_start(kinks, guess.notes.kinks[:slots] - 1)
        end, prices = while_loop(
            lambda s: accuracy.wanted & s[1].going & (s[0].taken < _STEPS_PER_SLOT * slots),
            advance,
            (start, _price(kinks, start)),
        )
        step = kinks.step(*_refined(kinks, end, prices.multipliers))
        indices = jnp.pad(jnp.maximum(end.working.slots + 1, 0), (0, routing.MOST_SLOTS - slots))
        notes = Notes(indices, _is_sharp(kinks, end.working, prices.multipliers))
        operations = tally(end.taken + 1, jvp=1, vjp=2, inner_steps=1) + tally(factorizations=1)
        solved = step.solved & ~prices.going
        return step._replace(solved=solved, tally=step.tally + operations, notes=notes)


def _slopes(kinks: Kinks, r: jax.Array) -> jax.Array:
    return jnp.where(r > 0, kinks.upper, jnp.where(r < 0, kinks.lower, 0))


def _off_kinks(kinks: Kinks, r: jax.Array, working: WorkingSet) -> jax.Array:
    """Set the working set's residuals to 0, and move any other that is on its kink just off it.

    This is Charnes's perturbation, far below rounding. The distances all differ, so no step has
    length 0, and degenerate vertices cannot make the method cycle.
    """
    index = jnp.arange(1, r.size + 1, dtype=jnp.uint32)
    scrambled = index * index * index * jnp.uint32(2654435761)
    distance = epsilon(r) ** 2 * (1 + scrambled.astype(r.dtype) / 2.0**32)
    gentler = jnp.where(kinks.upper > -kinks.lower, -distance, distance)
    r = jnp.where((r == 0) | jnp.isinf(_slopes(kinks, r)), gentler, r)
    return working.scatter(jnp.zeros_like(kinks.cost), r)


def _warm_start(kinks: Kinks, indices: jax.Array) -> _Iterate:
    """Start where the kinks with these indices meet, or at 0 if the model is lower there."""
    cold = WorkingSet.of(kinks)
    warm = jax.lax.fori_loop(
        0, indices.size, lambda k, held: held.exchanged(kinks, row_of(indices, k)), varying(cold)
    )
    unknowns = -warm.gather(kinks.offset) @ warm.basis
    image = unknowns @ kinks.columns
    r = warm.scatter(jnp.zeros_like(unknowns), kinks.offset + image)
    old, new = _slopes(kinks, kinks.offset), _slopes(kinks, r)
    change = jnp.sum(new * image + (new - old) * kinks.offset)
    change += inner(unknowns, kinks.cost + kinks.hessian @ unknowns / 2)
    origin = jnp.zeros_like(unknowns), kinks.offset, cold
    unknowns, r, working = select(change <= 0, (unknowns, r, warm), origin)
    return _Iterate(
        unknowns, _off_kinks(kinks, r, working), working, jnp.asarray(False), jnp.int32(0)
    )


def _price(kinks: Kinks, state: _Iterate) -> _Prices:
    """Test the optimality conditions."""
    working, w, hessian = state.working, _slopes(kinks, state.r), kinks.hessian
    basis, free = working.basis, working.slots == FREE
    gradient = kinks.columns @ w + hessian @ state.unknowns + kinks.cost
    terms = jnp.abs(kinks.columns) @ jnp.abs(w) + jnp.abs(hessian) @ jnp.abs(state.unknowns)
    rounding = epsilon(w) * (jnp.abs(basis) @ (terms + kinks.cost))
    reduced = basis @ gradient
    reduced = jnp.where(free & (jnp.abs(reduced) > rounding), reduced, 0)
    multipliers = basis @ (hessian @ (reduced @ basis) - gradient)
    excess = multipliers - jnp.clip(multipliers, *map(working.gather, (kinks.lower, kinks.upper)))
    excess = jnp.where(~free & (jnp.abs(excess) > rounding), excess, 0)
    return _Prices(reduced, multipliers, excess, jnp.any((reduced != 0) | (excess != 0)))


def _descend(kinks: Kinks, state: _Iterate, prices: _Prices) -> _Iterate:
    """Release the kink with the steepest edge, and minimise along the Newton direction."""
    working, r = state.working, state.r
    steepness = prices.excess**2 / jnp.sum(working.basis**2, axis=1)
    j = jnp.argmax(steepness)
    # If the last step added a kink, first minimise over the free directions. Releasing another at
    # once could zigzag between the two kinks.
    wanted = (row_of(prices.excess, j) != 0) & ~(state.blocked & jnp.any(prices.gradient != 0))
    working, rate = working.released(kinks.hessian, j, wanted)
    here = wanted & (jnp.arange(steepness.size) == j)
    reduced = jnp.where(here, -rate * prices.excess, prices.gradient)
    direction = -reduced @ working.basis
    shrink = 1 / jnp.max(jnp.abs(direction))
    direction, descent = shrink * direction, inner(shrink * reduced, reduced)

    # The working set's residuals should not change along the direction, so their computed rates
    # measure the rounding error in all the rates.
    rates = direction @ kinks.columns
    rates = jnp.where(
        jnp.abs(rates) > _ROUNDING * jnp.max(jnp.abs(working.gather(rates))), rates, 0
    )
    approaching = (jnp.where(r > 0, rates < 0, rates > 0)) & (r != 0) & (kinks.lower < kinks.upper)
    breakpoints = jnp.where(approaching, -r / rates, jnp.inf)
    jumps = jnp.abs(rates) * (kinks.upper - kinks.lower)
    length = least_along(descent, shrink * descent, breakpoints, jumps, prices.going)
    index = jnp.max(jnp.where(breakpoints == length, jnp.arange(r.size, dtype=jnp.int32), -1))
    working = working.added(kinks, index)
    r = _off_kinks(kinks, r + length * rates, working)
    return _Iterate(state.unknowns + length * direction, r, working, index >= 0, state.taken + 1)


def _is_sharp(kinks: Kinks, working: WorkingSet, multipliers: jax.Array) -> jax.Array:
    """Tell whether every slot has a kink, with a multiplier well inside its limits."""
    lower, upper = map(working.gather, (kinks.lower, kinks.upper))
    margin = epsilon(lower) ** (1 / 3) * jnp.sum(jnp.abs(working.basis), axis=1)
    return jnp.all((lower + margin < multipliers) & (multipliers < upper - margin))


def _refined(
    kinks: Kinks, state: _Iterate, multipliers: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the unknowns and all the multipliers after a step of iterative refinement."""
    working, unknowns, w = state.working, state.unknowns, _slopes(kinks, state.r)
    unknowns -= working.gather(kinks.offset + unknowns @ kinks.columns) @ working.basis
    residual = kinks.columns @ working.scatter(multipliers, w) + kinks.hessian @ unknowns
    multipliers -= working.basis @ (residual + kinks.cost)
    return unknowns, working.scatter(multipliers, w), state.r == 0
