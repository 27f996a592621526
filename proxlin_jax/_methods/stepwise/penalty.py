"""The rounds of the penalty loop, called in turn from Python."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..._execution.kernel import run_as_one_kernel
from ..._runtime.cache import SMALL
from ..._solution import Solution
from ..driver import Settings
from ..penalty import Round, first_round, next_round, penalized
from .loop import Stepwise
from .programs import Skeleton


def solve_with_penalties_stepwise(stepwise: Stepwise, settings: Settings) -> Round:
    """Solve with larger and larger penalty weights, until the solution is feasible."""
    skeleton, settings = stepwise.skeleton, dataclasses.replace(settings, key=None)
    x = np.asarray(_start(skeleton))
    last, h = _first(skeleton, stepwise.answer(skeleton.outline.request_at(x)))
    while last.going:
        stage = dataclasses.replace(skeleton, h=h, x0=last.start)
        solution = dataclasses.replace(stepwise, skeleton=stage).solve(settings, last.floor)
        request = skeleton.outline.request_at(skeleton.layouts[0].flatten_on_host(solution.x))
        last, h = _next(skeleton, stepwise.answer(request), settings, last, solution)
    assert last.solution is not None
    return last._replace(solution=stepwise.restored(last.solution))


@SMALL
def _start(skeleton: Skeleton) -> jax.Array:
    return skeleton.composite().start()


@SMALL
def _first(skeleton: Skeleton, answer: Any) -> tuple[Round, Any]:
    problem = skeleton.composite(answer)
    first = run_as_one_kernel(lambda: first_round(problem))
    return first, penalized(problem, first.weights).h.function


@SMALL
def _next(
    skeleton: Skeleton, answer: Any, settings: Settings, last: Round, solution: Solution
) -> tuple[Round, Any]:
    problem = skeleton.composite(answer)
    following = run_as_one_kernel(lambda: next_round(problem, settings, last, solution))
    return following, penalized(problem, following.weights).h.function
