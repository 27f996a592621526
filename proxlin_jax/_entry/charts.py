"""Solving for unknowns on manifolds, by Lezcano-Casado's dynamic trivialisation.

A round solves an ordinary problem in the coordinates of one chart. If it ends where that chart may
be singular, the next round goes on in a chart around its last point. Most solves need one round.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._core.status import Status, first_status
from .._core.trees import PyTree, as_inexact, without_derivative
from .._linearization.chart import Chart
from .._linearization.problem import Problem
from .._methods.driver import Settings
from .._runtime.control import while_loop
from .._solution import Solution, continued
from .compiled import compiled, compiled_small
from .loops import run_loop

S = TypeVar("S", bound=Solution)

_MOST_ROUNDS = 50


class _Round(NamedTuple):
    """A solution in the coordinates of a chart, its point `x`, and whether a round must follow."""

    chart: Chart
    solution: Solution
    extra: Any
    x: PyTree
    number: jax.Array
    going: jax.Array


def in_charts(
    solve: Callable[[Problem, Settings], tuple[Solution, Any]],
    conclude: Callable[[Problem, Solution, Any], S],
    problem: Problem,
    settings: Settings,
) -> S:
    """Solve a problem that has unknowns on manifolds.

    `solve` and `conclude` are given problems in a chart's coordinates. `conclude` also takes the
    results of the last `solve`, and attaches the derivative rule.
    """
    last = run_loop(
        functools.partial(_in_python, solve),
        functools.partial(_in_one_program, jax.tree_util.Partial(solve)),
        problem,
        settings,
    )
    ordinary = problem._in(last.chart, last.solution.x)
    result = conclude(ordinary, last.solution, last.extra)
    x = last.x if result.x is last.solution.x else _point(last.chart, result.x)
    return dataclasses.replace(result, x=x)


def _in_python(solve: Any, problem: Problem, settings: Settings) -> _Round:
    last, most = _advance(solve, problem, settings, None), int(np.asarray(settings.max_steps))
    while last.going:
        rest = dataclasses.replace(settings, max_steps=max(most - int(last.solution.steps), 0))
        last = _advance(solve, problem, rest, last)
    return last


@compiled
def _in_one_program(solve: Any, problem: Problem, settings: Settings) -> _Round:
    problem, settings = without_derivative((problem, settings))

    def advance(last: _Round | None) -> _Round:
        left = jnp.asarray(settings.max_steps, int) - (0 if last is None else last.solution.steps)
        rest = dataclasses.replace(settings, max_steps=jnp.maximum(left, 0).astype(int))
        return _advance(solve, problem, rest, last)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, None))
    start = blank._replace(x=as_inexact(problem._x0), going=~blank.going)
    return while_loop(lambda last: last.going, advance, start)


def _advance(solve: Any, problem: Problem, settings: Settings, last: _Round | None) -> _Round:
    chart, start = centred(problem._chart, problem._x0 if last is None else last.x)
    return _ended(chart, *solve(problem._in(chart, start), settings), last)


@compiled_small
def centred(chart: Chart, x: PyTree) -> tuple[Chart, PyTree]:
    """Return the chart around `x`, and the coordinates of `x` in it."""
    chart = chart.around(x := as_inexact(x))
    return chart, chart.centre(x)


@compiled_small
def _ended(chart: Chart, solution: Solution, extra: Any, last: _Round | None) -> _Round:
    status, number = solution.status, jnp.int32(1) + (0 if last is None else last.number)
    doubtful = ~chart.is_regular_at(solution.x) & (solution.steps > 0)
    for final in (Status.MAX_STEPS, Status.NONFINITE, Status.INVALID):
        doubtful &= status != int(final)
    status = first_status((doubtful & solution.success, Status.STALLED), otherwise=status)
    solution = dataclasses.replace(solution, status=status)
    solution = solution if last is None else continued(last.solution, solution)
    return _Round(
        chart, solution, extra, chart(solution.x), number, doubtful & (number < _MOST_ROUNDS)
    )


@compiled_small
def _point(chart: Chart, u: PyTree) -> PyTree:
    return chart(u)
