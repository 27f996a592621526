"""Solving from many starts, and keeping the best."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._core.numerics import epsilon
from .._core.status import Status
from .._core.trees import PyTree, as_inexact, broadcast, ravel, unravel, without_derivative
from .._execution.lanes import map_solves
from .._functions.catalogue.sets import Box
from .._linearization.chart import Chart
from .._linearization.problem import Problem
from .._methods.driver import Settings
from .._methods.stepwise.loop import runs_in_python
from .._solution import Solution
from .charts import centred
from .compiled import compiled, compiled_small

S = TypeVar("S", bound=Solution)

# The logarithms of the factors on the given start spread by this much, from the first to the last.
_SPREADS = (0.3, 3.0)
# The chance that an entry changes its sign, and that one with two bounds lies anywhere between.
_SIGN_CHANGE, _ANYWHERE = 0.1, 0.7


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    solve: Callable[[Problem, Settings], Any]
    count: int


class _Outcome(NamedTuple):
    """Where a solve ended. `value` is infinite if the point is no candidate."""

    x: Any
    value: Any
    success: Any


def with_starts(
    solve: Callable[[Problem, Settings], S], count: Any
) -> Callable[[Problem, Settings], S]:
    """Return a function like `solve` that tries `count` starts. None means just the given one."""
    if count is None:
        return solve
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < 1:
        raise ValueError(
            f"`starts` must be a positive integer that is not traced; got {count!r}. To solve from "
            "starts of your own, map over them with `batch`."
        )
    plan = _Plan(solve, int(count))

    def best(problem: Problem, settings: Settings) -> S:
        quiet = dataclasses.replace(settings, history_length=None, progress=False)
        search = _search_in_python if runs_in_python((problem, settings)) else _search
        start, reached = search(plan, problem, quiet)
        # Solving again from the winner's start gives its derivative and its history alone.
        return dataclasses.replace(solve(problem._with(x0=start), settings), reached=reached)

    return best


def _search_in_python(plan: _Plan, problem: Problem, settings: Settings) -> tuple[PyTree, Any]:
    """Reuse the programs of a single solve, which costs less than compiling a loop."""
    starts = jax.device_get(_starts(plan, problem, settings.key))
    each = (jax.tree.map(lambda a, k=k: a[k], starts) for k in range(plan.count))
    outcomes = [_outcome(plan.solve(problem._with(x0=start), settings), np) for start in each]
    return _winner(starts, _Outcome(*map(np.stack, zip(*outcomes, strict=True))))


@compiled
def _search(plan: _Plan, problem: Problem, settings: Settings) -> tuple[PyTree, Any]:
    problem, settings = without_derivative((problem, settings))

    def attempt(start: PyTree) -> _Outcome:
        return _outcome(plan.solve(problem._with(x0=start), settings), jnp)

    starts = _starts(plan, problem, settings.key)
    return _winner(starts, map_solves(attempt, starts))


def _outcome(solution: Solution, xp: Any) -> _Outcome:
    status, value = xp.asarray(solution.status), xp.asarray(solution.value)
    success = status == int(Status.SUCCESS)
    feasible = xp.asarray(getattr(solution, "violation", 0)) <= 0
    usable = success | (feasible & (status != int(Status.INVALID)) & ~xp.isnan(value))
    x = xp.concatenate([xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(solution.x)])
    return _Outcome(x, xp.where(usable, value, np.inf), success)


@compiled_small
def _winner(starts: PyTree, outcomes: _Outcome) -> tuple[PyTree, jax.Array]:
    """Return the start that did best, and how many did as well."""
    x, value, success = outcomes
    least, eps = jnp.min(value), epsilon(value)
    given = ravel(jax.tree.map(lambda a: a[0], starts))
    size, point = jnp.where(given == 0, 1, jnp.abs(given)), x[jnp.argmin(value)]
    nearby = jnp.abs(x - point) <= eps**0.5 * (16 * jnp.abs(point) + eps**0.5 * size)
    same = (value == least) | (success & jnp.all(nearby, axis=1))
    tied, reached = (same | (value <= least + eps**k * jnp.abs(least)) for k in (0.75, 0.5))
    tied &= success | ~jnp.any(tied & success)
    # Of equal solutions, such as a width and its negative, the one nearest the start is meant.
    distance = jnp.nan_to_num(jnp.sum(jnp.abs(x - given) / size, axis=1))
    k = jnp.where(tied[0], 0, jnp.argmin(jnp.where(tied, distance, jnp.inf)))
    count = jnp.sum(reached & (value < jnp.inf), dtype=jnp.int32)
    return jax.tree.map(lambda a: a[k], starts), count


def _starts(plan: _Plan, problem: Problem, key: jax.Array | None) -> PyTree:
    """Return the given start and the others, along a new first axis."""
    if problem._chart is None:
        return _scattered(plan, problem._x0, problem._g, key)
    chart, start = centred(problem._chart, problem._x0)
    return _points(chart, _scattered(plan, start, problem._g, key))


@compiled_small
def _points(chart: Chart, coordinates: PyTree) -> PyTree:
    return jax.vmap(chart.__call__)(coordinates)


@compiled_small
def _scattered(plan: _Plan, x0: PyTree, g: Any, key: jax.Array | None) -> PyTree:
    x0, key = as_inexact(x0), jax.random.key(0) if key is None else key
    x, box = ravel(x0), g if isinstance(g, Box) else Box()
    if jnp.iscomplexobj(x):
        parts = _around(jnp.append(x.real, x.imag), -jnp.inf, jnp.inf, plan.count - 1, key)
        others = jax.lax.complex(*jnp.split(parts, 2, axis=1))
    else:
        lower, upper = (ravel(broadcast(end, x0, "bounds")) for end in (box.lower, box.upper))
        others = _around(jnp.clip(x, lower, upper), lower, upper, plan.count - 1, key)
    return jax.vmap(lambda row: unravel(row, x0))(jnp.concatenate([x[None], others]))


def _around(x: jax.Array, lower: Any, upper: Any, count: int, key: jax.Array) -> jax.Array:
    """Draw points at many scales around `x`, and all over the ranges that are finite."""
    # Every precision gets the same draws.
    draws = jax.random.uniform(key, (4, count, x.size), jnp.float32, 1e-6, 1 - 1e-6)
    level, sign, choice, place = draws.astype(x.dtype)
    spread = np.geomspace(*_SPREADS, count, dtype=x.dtype)[:, None]
    factor = jnp.exp(spread * jax.scipy.special.ndtri(level))
    flipped = sign < jnp.where(x == 0, 0.5, _SIGN_CHANGE)
    points = jnp.where(x == 0, 1, x) * jnp.where(flipped, -factor, factor)
    points = jnp.where(points < lower, 2 * lower - points, points)
    points = jnp.where(points > upper, 2 * upper - points, points)
    # A Latin hypercube leaves no stretch of a range unvisited.
    share = (jnp.argsort(place, axis=0).astype(x.dtype) + level) / count
    anywhere = jnp.isfinite(upper - lower) & ((choice < _ANYWHERE) | (points < lower))
    return jnp.where(anywhere, lower + share * (upper - lower), points)
