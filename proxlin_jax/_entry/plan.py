"""Telling a user which method, subsolver and factorisation a solve has chosen."""

import logging

import jax
import jax.numpy as jnp

from .._core.trees import as_inexact
from .._linalg.sparse_factor import elimination_for
from .._linearization.problem import Composite, Problem
from .._methods.adaptive.method import Adaptive
from .._methods.adaptive.state import Setup
from .._methods.barrier.region import count_equations
from .._methods.barrier.stage import may_suit_barrier, suits_barrier
from .._methods.custom import Custom
from .._methods.driver import Settings
from .._methods.penalty import penalized
from .._methods.stepwise.loop import Stepwise
from .._runtime.solver_config import solver_config

_LOGGER = logging.getLogger("proxlin_jax")


def log_plan(problem: Problem, settings: Settings, *, is_program: bool) -> None:
    """Log the plan of a solve at the level DEBUG. If that is off, this costs nothing."""
    if not _LOGGER.isEnabledFor(logging.DEBUG):
        return
    rows: dict[str, str] = {}

    def describe() -> None:
        rows.update(_plan(problem._composite(), settings, is_program=is_program))

    with solver_config():
        if (chart := problem._chart) is not None:
            problem = problem._in(chart, chart.centre(as_inexact(problem._x0)))
        jax.eval_shape(describe)
        stepwise = None if "barrier" in rows["method"] else Stepwise.of(problem, settings)
    rows["compiled"] = (
        "as one program"
        if stepwise is None
        else f"the model apart from the solver, which takes {stepwise.model.outline.rows} entries"
    )
    _LOGGER.debug("\n  ".join(["Plan", *(f"{name:<15}{text}" for name, text in rows.items())]))


def _plan(problem: Composite, settings: Settings, *, is_program: bool) -> dict[str, str]:
    (m, n), method = problem.c.shape, settings.method
    given = method.method.unpack() if isinstance(method, Custom) else method
    rows = {"size": f"{n} unknowns, {m} entries of c", "method": type(given).__name__}
    barrier = is_program and _starts_with_barrier(problem, settings)
    if is_program:
        rows["method"] += " on exact penalties"
        problem = penalized(problem, jnp.ones(m, problem.x0.dtype))
    if barrier:
        rows["method"] = f"a barrier, then {rows['method']} if that fails"
    if not isinstance(method, Adaptive):
        return rows
    setups = method._setups(problem)
    rows["subsolver"] = ", then if that is slow ".join(map(_subsolver, setups))
    rows["factorisation"] = _factorisation(setups[-1], barrier=barrier)
    rows["curvature"] = _curvature(setups[-1])
    return rows


def _starts_with_barrier(problem: Composite, settings: Settings) -> bool:
    n, sparse = problem.x0.size, problem.c.pattern is not None
    allowed = may_suit_barrier(settings, n, lambda: count_equations(problem), sparse=sparse)
    return allowed and suits_barrier(problem.c)


def _subsolver(setup: Setup) -> str:
    name = type(setup.subsolver).__name__
    return f"the normal equations, and {name} where they fail" if setup.has_hot_loop else name


def _factorisation(setup: Setup, *, barrier: bool) -> str:
    if setup.is_matrix_free:
        return "none: only products with the Jacobian"
    if (pattern := setup.problem.c.pattern) is None:
        return "dense"
    stiff = barrier or not setup.problem.h.is_smooth
    return elimination_for(pattern, setup.problem.x0.dtype, stiff=stiff).title


def _curvature(setup: Setup) -> str:
    c, h = setup.problem.c, setup.problem.h
    if setup.has_newton_steps or (setup.subsolver._takes_hessian(h) and c.has_hessian_products):
        return "by Hessian-vector products"
    if setup.is_matrix_free or not c.has_hessian:
        return "none"
    spared = setup.has_hot_loop and setup.spares_hessians
    return "the Hessian, as a last resort" if spared else "the Hessian"
