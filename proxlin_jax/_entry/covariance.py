"""The uncertainty of part of a least-squares solution."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.conversion import warn_of_rounding
from .._core.trees import PyTree
from .._functions.catalogue.norms import SquaredL2
from .._linalg.marginal import marginal
from .._linearization.call import Call, traced_call
from .._linearization.problem import Problem, as_unknowns, check_call, smooth_map_of
from .._runtime.sharding import on_their_device
from .charts import centred
from .compiled import compiled_small


@on_their_device
def covariance(
    residual: Callable[..., PyTree],
    x: PyTree,
    *,
    args: tuple[Any, ...] = (),
    of: Callable[[PyTree], PyTree] | None = None,
    sparse: Any = False,
) -> jax.Array:
    """Return the covariance of `of(x)` at a least-squares solution, to first order.

    It is `G (Jᵀ J)⁻¹ Gᵀ`, for the Jacobians `J` of `residual` and `G` of `of`. That takes one
    factorisation, and one solve for each entry of `of(x)`.

    >>> import jax.numpy as jnp
    >>> import proxlin_jax as pl
    >>> steps = lambda x: jnp.diff(x) / 0.1  # Three measured steps, and no anchor.
    >>> ends = lambda x: jnp.stack([x[3] - x[0], x[3]])
    >>> print(pl.covariance(steps, jnp.zeros(4), of=ends).diagonal().round(4))
    [0.03  inf]

    Args:
        residual: As for `least_squares`, with each entry divided by its standard deviation. If
            that is unknown, multiply the result by `2 value / (residuals − unknowns)`.
        x: The solution, or its point.
        args: Further arguments of `residual`.
        of: A smooth function of `x`, such as `lambda poses: poses[7]`. None means all of `x`.
            For a pose's tangent, pass `lambda pose: (estimate.inverse() @ pose).log()`.
        sparse: See `solve`.

    Returns:
        A matrix with a row for each real number of `of(x)`, in the order of its leaves. The row and
        the column of a quantity that the residuals do not determine are infinite.
    """
    check_call("residual", residual, args)
    x = as_unknowns(x)
    if of is not None:
        check_call("of", of, ())
    problem = Problem(residual, x, SquaredL2(), args=args, sparse=sparse)
    warn_of_rounding(problem, stacklevel=3)
    return _covariance(problem, None if of is None else traced_call(of, x, ()))


@compiled_small
def _covariance(problem: Problem, of: Call | None) -> jax.Array:
    if problem._chart is not None:
        chart, start = centred(problem._chart, problem._x0)
        problem = problem._in(chart, start)
        of = chart.as_call() if of is None else chart.composed(of)
    composite = problem._composite()
    c, x = composite.c, composite.x0
    jacobian, gradients = c.matrix(x)[1], jnp.eye(x.size, dtype=x.dtype)
    if of is not None:
        quantities, layout, _ = smooth_map_of(of, composite.x_layout.unflatten(x), None)
        gradients = quantities.dense(x.astype(layout.dtype))[1].columns.T.astype(x.dtype)
    result = marginal(jacobian, gradients)
    if c.pattern is None:
        return result
    at, matrix = jax.lax.stop_gradient((x, jacobian))
    fits = c.fits_pattern(at, matrix, matrix.column_norms(jnp.ones((), x.dtype)))
    return jnp.where(fits, result, jnp.nan)
