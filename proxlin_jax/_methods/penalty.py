"""Finding penalty weights that are exact.

Here `c(x)` is `(f, eq, ineq)`, and a vector of weights has one entry for each entry of it.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.counts import Counts, tally
from .._core.numerics import divide, epsilon, norm
from .._core.status import Status, first_status
from .._core.trees import PyTree, broadcast
from .._functions.calculus.blocks import Blocks
from .._functions.catalogue.losses import Linear
from .._functions.catalogue.norms import L1Norm
from .._functions.entrywise import EntrywisePLQ, ScalarPLQ
from .._functions.term import Term
from .._linalg.norms import probe_norms
from .._linearization.problem import Composite
from .._runtime.control import select, while_loop
from .._solution import Solution
from .._subsolvers.choice import fits_densely
from .driver import Settings, iterate

# The first weights, as a multiple of the ratio of the gradients of `f` and of the constraint.
_MARGIN = 3.0
# After an infeasible round all weights grow, but those of the violated constraints grow faster.
# That can free a point which the other constraints' penalties hold in place.
_GROWTH_IF_FAILED, _GROWTH_IF_MET = 100.0, 10.0
# After a round that stalls at a feasible point, multiply the weights by this.
_FALL_IF_EXCESSIVE = 1e-3
# Give up after `_MOST_ROUNDS` rounds, but allow more while the gradient of `f` exceeds the fraction
# `_NEGLIGIBLE_OBJECTIVE` of the penalty's.
_MOST_ROUNDS = 8
_NEGLIGIBLE_OBJECTIVE = 1e-3
# Abandon the first round once its objective has fallen by this many times the scale of `f`.
_RUNAWAY = 1e9


@dataclasses.dataclass(frozen=True, eq=False)
class _Shortfall(EntrywisePLQ):
    """`Σ weight max(−y, 0)`."""

    weight: PyTree

    def _scalar_plq(self) -> ScalarPLQ:
        return ScalarPLQ(-self.weight, 0.0)

    def _weights(self, y: PyTree) -> PyTree:
        return broadcast(self.weight, y, "weight")


def penalized(problem: Composite, weights: jax.Array) -> Composite:
    """Return the problem with `f + Σ weight |eq| + Σ weight max(−ineq, 0)` as its objective."""
    layout = problem.h.layout
    _, eq, ineq = layout.unflatten(weights)
    functions = Linear(), jax.tree.map(L1Norm, eq), jax.tree.map(_Shortfall, ineq)
    return dataclasses.replace(
        problem, h=Term(Blocks._unflatten((("functions",), ()), [functions]), layout)
    )


class _Probe(NamedTuple):
    """What is measured at one point.

    Attributes:
        value: The objective `f`.
        violations: How far each constraint fails.
        norms: The norm of the gradient of each entry of `c`.
        terms: `|J| |x|`, to which the rounding error of each entry is proportional.
    """

    value: jax.Array
    violations: jax.Array
    norms: jax.Array
    terms: jax.Array
    tally: jax.Array


def _probe(problem: Composite, x: jax.Array) -> _Probe:
    if fits_densely(problem.c) or not problem.c.has_products:
        c, jacobian, operations = problem.c.matrix(x)
        norms, terms = jacobian.row_norms(), jacobian.terms(x)
    else:
        c, operations = problem.c(x), tally(c=2, jvp=8)
        norms = probe_norms(problem.c.products(x).jvp, x, jax.random.key(0), 8)
        terms = norms * norm(x)
    f, eq, ineq = problem.h.layout.unflatten(c)
    failures = 0 * f, jax.tree.map(jnp.abs, eq), jax.tree.map(lambda y: jnp.maximum(-y, 0), ineq)
    return _Probe(c[0], problem.h.layout.flatten(failures), norms, terms, operations)


class _Start(NamedTuple):
    """The start `x`, its size, the entries of `c` there, and the norms of their gradients."""

    x: jax.Array
    size: jax.Array
    probe: _Probe
    gradients: jax.Array


class Round(NamedTuple):
    """The result of the last penalised solve, and the inputs of the next.

    Attributes:
        start: Where the next solve starts, with these `weights`.
        floor: The value below which that solve is abandoned.
        taken: The number of rounds so far.
        going: Whether another round is needed.
    """

    solution: Solution | None
    violation: jax.Array
    first: _Start
    start: jax.Array
    weights: jax.Array
    floor: jax.Array
    taken: jax.Array
    going: jax.Array


def first_round(problem: Composite) -> Round:
    """Choose the first weights."""
    x = problem.start()
    probe = _probe(problem, x)
    # Where a gradient vanishes at the start, use `|value| / ‖x‖` in place of its norm.
    size = jnp.where(norm(x) > 0, norm(x), 1)
    gradients = jnp.maximum(probe.norms, probe.violations / size)
    objective = jnp.where(probe.norms[0] > 0, probe.norms[0], jnp.abs(probe.value) / size)
    objective = jnp.where(objective > 0, objective, 1)
    weights = _MARGIN * objective / jnp.where(gradients > 0, gradients, 1)
    return Round(
        solution=None,
        violation=jnp.zeros_like(size),
        first=_Start(x, size, probe, gradients),
        start=x,
        weights=jnp.where(jnp.isfinite(weights), weights, 1),
        floor=probe.value - _RUNAWAY * (jnp.abs(probe.value) + objective * size),
        taken=jnp.zeros((), int),
        going=jnp.asarray(True),
    )


def next_round(problem: Composite, settings: Settings, last: Round, solution: Solution) -> Round:
    """Judge the solution for the last weights, and raise them unless it is feasible."""
    x, w = problem.x_layout.flatten(solution.x), problem.h.layout.flatten(solution.dual)
    (x0, size, first, gradients), end, eps = last.first, _probe(problem, x), epsilon(x)
    tolerance = eps**0.5 if settings.rtol is None else jnp.maximum(settings.rtol, eps**0.5)
    # A multiplier below its weight shows that the penalty holds that constraint exactly.
    held = (jnp.abs(w) < 0.99 * last.weights) & solution.success
    allowed = jnp.where(held, tolerance * (end.terms + first.terms + first.violations), 0)
    rounding = eps**0.75 * end.terms + 100 * eps * (first.violations + gradients * norm(x))
    met = end.violations <= allowed + rounding
    feasible, status = jnp.all(met), solution.status

    abandoned = ~solution.success & (solution.value < last.floor)
    hopeless = (status == int(Status.NONFINITE)) | (status == int(Status.INVALID))
    # Unless the gradient of `f` is negligible beside the penalty's, the point is not stationary for
    # the violation alone, and larger weights may still reach feasibility.
    weak = end.norms[0] > _NEGLIGIBLE_OBJECTIVE * jnp.sum(jnp.abs(w[1:]) * end.norms[1:])
    rounds = jnp.where(weak, round(-math.log10(eps)) * 3 // 2, _MOST_ROUNDS)
    # With weights far above the multipliers, the constraints' rounding errors can mask `f`.
    excessive = feasible & (status == int(Status.STALLED)) & (last.taken < _MOST_ROUNDS // 2)
    excessive &= len(w) > 1
    going = (abandoned | excessive | ~feasible) & ~hopeless & (last.taken + 1 < rounds)
    growth = jnp.where(
        excessive, _FALL_IF_EXCESSIVE, jnp.where(met, _GROWTH_IF_MET, _GROWTH_IF_FAILED)
    )
    # Too weak a penalty can lead far from the feasible set. In that case restart from `x0`.
    distance, first_distance = (norm(divide(p.violations, gradients)) for p in (end, first))
    astray = abandoned | (status == int(Status.UNBOUNDED))
    astray |= distance > 10 * (size + first_distance)

    steps, operations = solution.steps, solution.counts._tally + end.tally
    if last.solution is not None:
        steps, operations = steps + last.solution.steps, operations + last.solution.counts._tally
    at_rest = solution.success | (status == int(Status.STALLED))
    return Round(
        solution=dataclasses.replace(
            solution,
            value=end.value,
            status=first_status((~feasible & at_rest, Status.INFEASIBLE), otherwise=status),
            steps=steps,
            counts=Counts(operations + (last.taken == 0) * first.tally),
        ),
        violation=jnp.max(end.violations),
        first=last.first,
        start=select(astray, x0, x),
        weights=last.weights * jnp.where(going, growth, 1),
        floor=jnp.full_like(last.floor, -jnp.inf),
        taken=last.taken + 1,
        going=going,
    )


def solve_with_penalties(problem: Composite, settings: Settings, first: Round) -> Round:
    """Raise the weights from those of `first` until a solution is feasible, in one program."""

    @jax.jit  # So that finding the shapes of the result traces nothing twice.
    def solve(last: Round) -> Solution:
        stage = dataclasses.replace(penalized(problem, last.weights), x0=last.start)
        return iterate(stage.requiring(last.going), settings, last.floor)

    def attempt(last: Round) -> Round:
        return next_round(problem, settings, last, solve(last._replace(solution=None)))

    if first.solution is None:
        first = first._replace(solution=jax.tree.map(jnp.zeros_like, solve.eval_shape(first)))
    return while_loop(lambda last: last.going, attempt, first)
