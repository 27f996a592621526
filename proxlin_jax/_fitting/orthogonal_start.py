"""Where a fit with errors in `x` starts.

A point's distance from a curve stays bounded as the curve turns vertical. So if the starting slope
has the wrong sign, the objective can keep falling as the slope runs off to infinity. The ordinary
fit, which ignores the errors in `x`, finds the right sign. But near a pole those errors can mislead
it, so both the ordinary fit and the user's start are tried.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._entry.compiled import compiled
from .._entry.loops import with_step_limit
from .._entry.solve import run
from .._linearization.problem import Problem
from .._methods.driver import Settings
from .._methods.stepwise.loop import runs_in_python
from .._runtime.control import select
from .._runtime.sharding import varying
from .._solution import Solution
from .orthogonal import Uncertain
from .parameters import namespace

# The trial solves only rank the two starts, so they get few steps. Objectives that differ by less
# than the fraction `_TIE` count as equal.
_MOST_STEPS, _TIE = 100, 1e-4


def run_orthogonal(problem: Problem, settings: Settings) -> Solution:
    """Solve from the ordinary fit, or from the given start if that ends lower."""
    quiet = dataclasses.replace(settings, history_length=None, progress=False)
    search = _start_in_python if runs_in_python((problem, settings)) else _start
    return run(problem._with(x0=search(problem, quiet)), settings)


def _start_in_python(problem: Problem, settings: Settings) -> Any:
    """Choose the start outside `jit`, by solves that share the final solve's compiled programs."""
    settings = with_step_limit(settings, _MOST_STEPS)
    ordinary = run(_with_errors(problem, False), settings).x
    values = (run(problem._with(x0=x0), settings).value for x0 in (ordinary, problem._x0))
    return problem._x0 if _is_worse(*map(np.asarray, values)) else ordinary


@compiled
def _start(problem: Problem, settings: Settings) -> jax.Array:
    problem, settings = jax.lax.stop_gradient((problem, settings))
    settings = dataclasses.replace(with_step_limit(settings, _MOST_STEPS), rtol=_TIE)

    def trial(previous: jax.Array, k: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        start = select(k == 1, previous, problem._x0)
        solution = run(_with_errors(problem, k > 0)._with(x0=start), settings)
        return solution.x, (start, solution.value)

    starts, values = jax.lax.scan(trial, varying(problem._x0), jnp.arange(3))[1]
    return jnp.where(_is_worse(values[1], values[2]), starts[2], starts[1])


def _with_errors(problem: Problem, kept: Any) -> Problem:
    """Return the problem, with an exact `x` unless its errors are `kept`."""

    def spread(s: Any) -> Any:
        return namespace((s, kept)).where(kept, s, 0)

    def changed(node: Any) -> Any:
        if not isinstance(node, Uncertain):
            return node
        return dataclasses.replace(node, spread=jax.tree.map(spread, node.spread))

    c = jax.tree.map(changed, problem._c, is_leaf=lambda node: isinstance(node, Uncertain))
    return problem._with(x0=problem._x0, c=c)


def _is_worse(value: Any, other: Any) -> Any:
    return (value > (1 + _TIE) * other) | (value != value)
