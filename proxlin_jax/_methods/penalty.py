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
# A weight grows faster if its constraint fails, which can free a point that others hold in place.
_GROWTH_IF_FAILED, _GROWTH_IF_MET = 100.0, 10.0
_FALL_IF_EXCESSIVE = 1e-3
_MOST_ROUNDS = 8
_NEGLIGIBLE_OBJECTIVE = 1e-3
# The first round is given up once it has fallen by this many times the scale of `f`.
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
    """The entries of `c` at a point: the value, how far each constraint fails, and each gradient.

    `terms` is the size of what is summed in each entry, to which its rounding is proportional.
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
    """The last penalised solve, and the next: its `start`, `weights` and `floor`, if `going`."""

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
    # Where a gradient vanishes at the start, the size of the value over that of `x` stands in.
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
    # The violation is not stationary while the gradient of `f` still counts against the penalty's.
    weak = end.norms[0] > _NEGLIGIBLE_OBJECTIVE * jnp.sum(jnp.abs(w[1:]) * end.norms[1:])
    rounds = jnp.where(weak, round(-math.log10(eps)) * 3 // 2, _MOST_ROUNDS)
    # Weights far above the multipliers can drown `f` in the constraints' rounding errors.
    excessive = feasible & (status == int(Status.STALLED)) & (last.taken < _MOST_ROUNDS // 2)
    excessive &= len(w) > 1
    going = (abandoned | excessive | ~feasible) & ~hopeless & (last.taken + 1 < rounds)
    growth = jnp.where(
        excessive, _FALL_IF_EXCESSIVE, jnp.where(met, _GROWTH_IF_MET, _GROWTH_IF_FAILED)
    )
    # Too weak a penalty may have led far astray, so go on only from a point that is no worse.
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
