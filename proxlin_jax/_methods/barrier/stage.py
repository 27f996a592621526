"""The barrier method as the round before those of the penalty loop."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from ..._core import routing
from ..._core.counts import Counts, tally
from ..._core.numerics import epsilon
from ..._linearization.problem import Composite
from ..._linearization.smooth_map import SmoothMap
from ..._subsolvers.choice import fits_densely, is_small
from ..adaptive.method import Adaptive
from ..driver import Loop, Settings
from ..penalty import Round, first_round, penalized
from .method import Barrier
from .region import Region


def may_suit_barrier(
    settings: Settings, unknowns: int, equations: Callable[[], int], *, sparse: bool
) -> bool:
    """Tell whether the method is the default, and the program is large or has many equations."""
    if type(settings.method) is not Adaptive or settings.method.subsolver is not None:
        return False
    large = sparse or not is_small(0, unknowns)
    enough = unknowns >= routing.FEWEST_UNKNOWNS_FOR_BARRIER
    return large or (enough and equations() >= routing.FEWEST_EQUATIONS_PER_UNKNOWN * unknowns)


def suits_barrier(c: SmoothMap) -> bool:
    """Tell whether the Newton matrix can be formed. A dense program also needs a constraint."""
    return fits_densely(c) and c.has_hessian and (c.pattern is not None or c.shape[0] > 1)


def barrier_round(problem: Composite, settings: Settings) -> Round:
    """Run the barrier method as the first round. If it succeeds, the round is not `going`."""
    first, c = first_round(problem), problem.c
    if not suits_barrier(c):
        return first
    settings = dataclasses.replace(settings, method=Barrier())
    loop = Loop(penalized(problem, first.weights), settings)
    end = loop.run(loop.phases[0], loop.begin())
    solution, x, start = loop.conclude(end), end.state._x, first.first.probe
    violation = jnp.max(Region(problem).failures(c(x)))
    # The iterates may leave the feasible set, and reach a local minimum that is worse than a
    # feasible start. Do not accept that as a solution.
    rounding = epsilon(x) ** 0.5
    feasible_start = jnp.all(start.violations <= rounding * start.terms)
    higher = solution.value - start.value > rounding * (jnp.abs(start.value) + start.terms[0])
    solved = solution.success & ~(feasible_start & higher)
    nearer = violation < jnp.max(start.violations)
    return first._replace(
        solution=dataclasses.replace(solution, counts=Counts(end.state._tally + tally(c=1))),
        violation=violation,
        start=jnp.where(nearer & ~feasible_start, x, first.start),
        weights=jnp.where(solved, end.state._memory.weights, first.weights),
        going=~solved,
    )
