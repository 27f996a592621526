"""What surrounds the body of every entry point."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .._core.conversion import warn_of_rounding
from .._core.status import Status, explanation
from .._execution.host import original_errors
from .._execution.progress_bar import notice_of_compiling
from .._linearization.diagnosis import Names, diagnosis
from .._linearization.problem import Problem
from .._linearization.run_off import Linearize, run_off, took_long
from .._methods.driver import Settings
from .._methods.stepwise.loop import Stepwise, runs_in_python
from .._runtime.cache import LARGE, SMALL, Cache, is_eager
from .._runtime.sharding import on_their_device, with_inferred_sharding
from .._runtime.solver_config import solver_config
from .._solution import Solution, SolveWarning
from .._tracing.diffrax import advice_on_failures
from .._tracing.program import is_traced_function
from .plan import log_plan

T = TypeVar("T")
S = TypeVar("S", bound=Solution)


def compiled(function: Callable[..., T], cache: Cache = LARGE) -> Callable[..., T]:
    """Like `jax.jit`, but in a bounded cache, under `solver_config`, and for any sharding."""

    cached = cache(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments, is_leaf=is_traced_function)
        # What a function captured must keep the types that it was traced with.
        own = {k: leaf for k, leaf in enumerate(leaves) if not is_traced_function(leaf)}

        def merged(own: dict[int, Any]) -> T:
            parts = (own.get(k, leaf) for k, leaf in enumerate(leaves))
            return cached(*jax.tree.unflatten(structure, parts))

        with solver_config():
            return with_inferred_sharding(merged, own)

    return call


def compiled_small(function: Callable[..., T]) -> Callable[..., T]:
    """Like `compiled`, for a function with no solve in it, of which many more are kept."""
    return compiled(function, SMALL)


def finish(
    function: Callable[..., S],
    problem: Problem,
    settings: Settings,
    *rest: Any,
    names: Names = "c(x)",
    unknowns: Callable[[int], str] | None = None,
    is_whole: bool = False,
) -> S:
    """Call a compiled solve, and warn of a failure or a run-off that is already known.

    `unknowns` gives the user's name for an entry of a vector `x`. A program has several `names`.
    `is_whole` says that even a small solve is one program, so its model is not compiled apart.
    """
    arguments = problem, settings, *rest
    is_program = not isinstance(names, str)
    warn_of_rounding(arguments, stacklevel=4)
    log_plan(problem, settings, is_program=is_program)
    with original_errors(), notice_of_compiling(settings.progress and is_eager()):
        solution = on_their_device(function)(*arguments)
        if isinstance(solution.status, jax.core.Tracer):
            return solution
        status = Status(int(solution.status))
    message = f"{status.name}: {explanation(status, solution.value.dtype)}" if status else ""
    if status == Status.NONFINITE and is_eager():
        message += " " + diagnosis(problem, solution, names) + advice_on_failures(problem._c)
    if status in (Status.SUCCESS, Status.STALLED) and took_long(solution):
        found = _run_off(problem, settings, solution, is_program=is_program, is_whole=is_whole)
        message = f"{message or 'SUCCESS:'} {found}" if found else message
    if unknowns is not None:
        message = re.sub(r"\bx\[(\d+)\]", lambda found: unknowns(int(found[1])), message)
    if message:
        warnings.warn(message, SolveWarning, stacklevel=4)
    return solution


def _run_off(
    problem: Problem, settings: Settings, solution: Solution, *, is_program: bool, is_whole: bool
) -> str:
    """Return the warning of a solve that ran off toward infinity, or an empty string."""

    def compiled_model() -> Linearize | None:
        if is_whole or (stepwise := Stepwise.of(problem, settings)) is None:
            return None
        return functools.partial(stepwise.model.linearized, problem._c)

    if not runs_in_python((problem, solution)):
        return ""
    with solver_config():
        if problem._chart is not None:
            # Only the ordinary unknowns are examined, so the others start where they ended.
            chart = problem._chart.around(solution.x)
            problem = problem._in(chart, chart.centre(problem._x0))
            solution = dataclasses.replace(solution, x=chart.centre(solution.x))
        found = run_off(problem, solution, compiled_model, is_program=is_program)
    return found and (
        f"The solve ran off toward infinity: {found}. The objective levels off in that direction "
        "without rising again, so such a value is no estimate. Try another start, add bounds or a "
        "regulariser, or use the simpler model that is the limit."
    )
