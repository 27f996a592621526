"""Solving a posed fit, and running the statistics on its solution."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._core import routing
from .._core.arrays import is_concrete, padded_length
from .._core.conversion import is_real
from .._core.numerics import divide, epsilon
from .._core.status import Status, first_status
from .._entry.compiled import compiled, compiled_small
from .._entry.solve import run
from .._functions.catalogue.norms import SquaredL2
from .._functions.named_losses import Loss
from .._linalg.dense import triangular_factor
from .._linalg.marginal import square_root
from .._linalg.pattern import Pattern
from .._linalg.sparse import Sparse
from .._linearization.call import Call
from .._linearization.problem import Composite, Problem, smooth_map_of
from .._methods.driver import Settings
from .._methods.stepwise.loop import runs_in_python
from .._methods.stepwise.model import CompiledModel
from .._runtime.solver_config import solver_config
from .._solution import Solution
from . import poisson
from .data import Posed
from .estimates import Estimates, Linearized, estimates, limits
from .fit import Fit
from .orthogonal import frozen_distances, is_pointwise
from .profile import Scales, critical_value, profile_ends

_RESOLUTION = 1e-3
_estimates, _is_pointwise = compiled_small(estimates), compiled_small(is_pointwise)


def check_level(level: Any) -> Any:
    """Return `profile`, or raise unless it is None or could be a confidence level."""
    is_number = is_real(level) and np.ndim(level) == 0
    if level is not None and not (is_number and (not is_concrete(level) or 0 < float(level) < 1)):
        raise ValueError(f"`profile` must be a level between 0 and 1, like 0.95; got {level!r}.")
    return level


def fitted(
    problem: Problem,
    settings: Settings,
    solve: Callable[[Problem, Settings], Solution],
    posed: Posed,
    loss: Loss,
    absolute_sigma: ArrayLike,
    level: ArrayLike | None,
) -> Fit:
    """Return the fit of the free parameters, as a vector."""
    solution, valid = solve(problem, settings), posed.data.valid
    best, p, residual = solution, solution.x, posed.residual
    if posed.points is not None:
        valid &= (pointwise := _is_pointwise(p, posed.points))
        if is_concrete(pointwise) and not pointwise:
            raise ValueError(
                "With `sigma_x`, each prediction must depend on its own point's `xdata` alone. "
                "Compute anything like `x.mean()` or `x[0]` outside the model."
            )
        if posed.points.has_responses:
            residual = Call(frozen_distances, (posed.points, _if_solved(p, solution.status)))
    if posed.mean is None and _is_large(problem._pattern):
        r, root = _linearized_sparsely(residual, problem._pattern, p, solution.status)
        present = True if posed.data.present is None else posed.data.present
        rows = Linearized(r, root, jnp.resize(present, r.shape))
    elif posed.mean is None:
        rows = Linearized(*_padded(*_linearized(residual, solution), posed.data.present))
    else:
        solution, rows = _for_counts(posed, solution)
    if loss.is_warped and np.ndim(loss.f_scale):
        scales = jnp.broadcast_to(jnp.asarray(loss.f_scale), posed.data.y.shape)
        loss = dataclasses.replace(loss, f_scale=jnp.resize(scales, rows.r.shape))
    start, box = problem._x0, problem._g
    found = _estimates(rows, p, start, solution.status, valid, box, loss, absolute_sigma)
    fit = Fit(
        **{**vars(solution), "status": found.status},
        covariance=found.covariance,
        _stderr=found.errors,
        _factor=found.factor,
        _marks=found.marks,
        _goodness=found.goodness,
        _counted=posed.mean is not None,
    )
    if level is None:
        return fit
    best = dataclasses.replace(best, status=found.status, history=None, reached=None, outliers=None)
    quiet = dataclasses.replace(settings, history_length=None, progress=False)
    exact = absolute_sigma if loss.name == "linear" else False
    lower, upper = _profile(problem, quiet, best, found, exact, level)
    return dataclasses.replace(fit, lower=lower, upper=upper)


@compiled
def _profile(
    problem: Problem,
    settings: Settings,
    best: Solution,
    found: Estimates,
    exact: jax.Array,
    level: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    errors, goodness = found.errors, found.goodness
    freedom = jnp.where(exact, jnp.inf, jax.lax.stop_gradient(goodness[1]))
    t = critical_value(level, freedom).astype(errors.dtype)
    rise = t**2 / 2 * goodness[4]
    moves = divide(found.factor, errors[:, None]) @ found.factor.T
    scales = Scales(*((t * a).astype(best.x.dtype) for a in (moves, found.alone)))
    if settings.rtol is None:
        # A refit needs to resolve only a small share of the rise.
        rtol = _RESOLUTION * rise / (rise + best.value)
        settings = dataclasses.replace(settings, rtol=jnp.fmax(rtol, epsilon(best.x) ** 0.5))
    settings, bounds = jax.lax.stop_gradient(settings), limits(problem._g, best.x)
    ends = profile_ends(lambda pinned: run(pinned, settings), problem, best, rise, scales, bounds)
    lower, upper = jnp.where((level > 0) & (level < 1), ends, jnp.nan)
    return lower, upper


def _if_solved(p: jax.Array, status: jax.Array) -> jax.Array:
    """Return `p`, with a derivative only if the solve succeeded."""
    return jnp.where(status == int(Status.SUCCESS), p, jax.lax.stop_gradient(p))


def _at_solution(c: Call, p: jax.Array, status: jax.Array) -> Composite:
    return Problem(c, _if_solved(p, status), SquaredL2())._composite()


@compiled_small
def _for_counts(posed: Posed, solution: Solution) -> tuple[Solution, Linearized]:
    """Take the offset out of a Poisson fit's objective, and return its information matrix."""
    assert posed.mean is not None
    problem, data = _at_solution(posed.mean, solution.x, solution.status), posed.data
    jacobian, curvature, possible = poisson.information(problem.c, problem.x0, data.y.ravel())
    value, history = jnp.maximum(solution.value - poisson.OFFSET, 0), solution.history
    solution = dataclasses.replace(
        solution,
        value=jnp.where(possible | jnp.isnan(value), value, jnp.inf),
        status=first_status(
            (solution.success & ~possible, Status.STALLED), otherwise=solution.status
        ),
        history=history and history._replace(value=history.value - poisson.OFFSET),
    )
    present = jnp.ones(data.y.size, bool) if data.present is None else data.present.ravel()
    r = jnp.zeros_like(jacobian[:, 0])
    return solution, Linearized(r, jacobian, present, curvature, 2 * solution.value)


def _linearized(residual: Call, solution: Solution) -> tuple[Any, Any]:
    """Return the residuals at the solution as a real vector, and their Jacobian."""
    p = solution.x
    with solver_config():
        model = runs_in_python((residual, p)) and CompiledModel.of(residual, p, padded=True)
        if model:
            return model.linearized(residual, p)
    return _linearized_in_a_program(residual, p, solution.status)


@compiled_small
def _linearized_in_a_program(
    residual: Call, p: jax.Array, status: jax.Array
) -> tuple[jax.Array, jax.Array]:
    problem = _at_solution(residual, p, status)
    r, jacobian, _ = problem.c.dense(problem.x0)
    return r, jacobian.columns.T


def _is_large(pattern: Pattern | None) -> bool:
    return pattern is not None and math.prod(pattern.shape) > routing.MOST_ENTRIES_FOR_DENSE_ERRORS


@compiled_small
def _linearized_sparsely(
    residual: Call, pattern: Pattern, p: jax.Array, status: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the residuals, and a square matrix with the normal equations of their Jacobian."""
    p = _if_solved(p, status)
    c, layout, _ = smooth_map_of(residual, p, pattern)
    r, jacobian, _ = c.matrix(layout.flatten(p))
    assert isinstance(jacobian, Sparse)
    return r, square_root(jacobian)


def _padded(r: Any, jacobian: Any, present: Any) -> tuple[Any, Any, Any]:
    """Give each row its mark, and add absent rows to known ones so that lengths share code.

    A known Jacobian counts only through `Jᵀ J`, so its triangular factor stands in for it.
    """
    if not is_concrete((r, jacobian, present)):
        return r, jacobian, jnp.resize(True if present is None else present, r.shape)

    def pad(rows: Any) -> np.ndarray:
        padded = np.zeros((padded_length(len(rows)), *rows.shape[1:]), rows.dtype)
        padded[: len(rows)] = rows
        return padded

    marks = np.ones(r.shape, bool) if present is None else np.resize(present, r.shape)
    return pad(r), triangular_factor(np.asarray(jacobian)), pad(marks)
