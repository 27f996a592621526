"""Nonlinear least squares with SciPy's losses and bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.numerics import epsilon
from .._core.status import Status, first_status
from .._core.trees import PyTree
from .._functions.named_losses import CEILINGS, Loss
from .._linearization.call import Call, traced_call
from .._linearization.patterns import as_matrix, sparsity_of
from .._linearization.problem import Problem, as_unknowns, check_call, within
from .._methods.driver import Settings
from .._runtime.sharding import on_their_device
from .._solution import Solution
from .auxiliary import with_aux, without_aux
from .compiled import compiled_small, finish
from .graduation import Solve, with_graduation
from .scipy_names import as_box, check_options
from .solve import run
from .starts import with_starts


def warped(residual: Call, loss: Loss) -> Call:
    """Return the `c` whose `loss.h()` is the loss of the residuals."""
    return Call(_warped, (residual, loss)) if loss.is_warped else residual


def _warped(x: PyTree, residual: Call, loss: Loss) -> PyTree:
    return loss.warp(residual(x))


def with_ceiling(solve: Solve, loss: Loss, present: Any = None) -> Solve:
    """Wrap `solve` so that it reports STALLED, not SUCCESS, if a bounded loss is at its maximum."""

    def checked(problem: Problem, settings: Settings) -> Solution:
        found = solve(problem, settings)
        status = _stalled_at_ceiling(found.status, found.value, found.dual, loss, present)
        return dataclasses.replace(found, status=status)

    return checked if loss.name in CEILINGS else solve


@compiled_small
def _stalled_at_ceiling(
    status: jax.Array, value: jax.Array, like: PyTree, loss: Loss, present: Any
) -> jax.Array:
    def total(leaf: jax.Array, scale: jax.Array) -> jax.Array:
        squares = jnp.broadcast_to(scale**2, leaf.shape)
        squares = squares if loss.axis is None else jnp.min(squares, loss.axis, initial=jnp.inf)
        return jnp.sum(squares, where=present)

    squares = sum(jax.tree.leaves(jax.tree.map(total, like, loss.scales(like))))
    flat = value > (1 - epsilon(value) ** 0.5) * CEILINGS[loss.name] * squares / 2
    return first_status(((status == int(Status.SUCCESS)) & flat, Status.STALLED), otherwise=status)


def _for_norms(residual: Call, x0: PyTree, loss: Loss, sparse: Any) -> Any:
    """Check `loss_axis`, and return `sparse` for the warped residuals.

    The warp couples the residuals of a block, so each row of a user's pattern gains the columns of
    the other rows in its block.
    """
    shapes = jax.eval_shape(lambda residual, x: residual(x), residual, x0)
    for leaf in jax.tree.leaves(shapes):
        if loss.axis not in range(-leaf.ndim, leaf.ndim):
            raise ValueError(
                f"`loss_axis` is {loss.axis}, but `residual` returns an array of shape "
                f"{leaf.shape}. Give each array that axis, with one block of residuals along it."
            )
    if isinstance(sparse, bool | np.bool_ | None) or not loss.is_warped:
        return sparse
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    joins, pattern = sparsity_of(Call(_warped, (Call(_same, ()), loss)), ones), as_matrix(sparse)
    return joins @ pattern if joins.shape[1] == pattern.shape[0] else pattern


def _same(residuals: PyTree) -> PyTree:
    return residuals


@on_their_device
def least_squares(
    residual: Callable[..., PyTree],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    bounds: Any = None,
    loss: str = "linear",
    f_scale: PyTree = 1.0,
    loss_axis: int | None = None,
    graduated: bool = False,
    starts: int | None = None,
    sparse: Any = False,
    **options: Any,
) -> Solution:
    """Minimise a loss of `residual(x, *args)`, as `scipy.optimize.least_squares` does.

    >>> import proxlin_jax as pl
    >>> solution = pl.least_squares(lambda x: x - 3, 0.0, bounds=(0, 2))
    >>> float(solution.x), float(solution.value)
    (2.0, 0.5)

    Args:
        residual: A smooth function, like `c` in `solve`.
        x0: The start, or an earlier solution.
        args: Further arguments of `residual`.
        bounds: `(lower, upper)`, each a scalar, an array or a pytree like `x0`.
        loss: One of SciPy's "linear", "huber", "soft_l1", "cauchy" and "arctan"; "geman_mcclure"
            or "tukey", as in GTSAM; or "l1" for `Σ |r|`, or "linf" for `max |r|`.
        f_scale: The residual at which a robust loss starts to level off. It may be an array or a
            pytree like the residuals, where `inf` exempts a residual from the loss.
        loss_axis: The loss acts on each norm along this axis of every array, in place of each
            entry. So it weighs a whole edge or sighting, as Ceres's weighs a residual block.
        graduated: Whether to start with a wide loss and narrow it to `f_scale`, so that gross
            outliers need no good start. The loss must be "geman_mcclure", "tukey", "cauchy" or
            "arctan". The result's `outliers` marks the residuals that end beyond `f_scale`.
        starts: See `solve`, as for `sparse` and `has_aux`.
        **options: `method`, `rtol`, `atol`, `max_steps`, `key`, `history` and `progress`, as in
            `solve`.

    Returns:
        The solution, whose `value` is SciPy's `cost`.
    """
    check_options(options)
    check_call("residual", residual, args)
    chosen, box = Loss(loss, f_scale, loss_axis), as_box(bounds, x0)
    solve = with_ceiling(with_starts(with_graduation(run, graduated, loss), starts), chosen)
    output = within(without_aux("residual", residual, has_aux), box, is_residual=True)
    call = traced_call(output, as_unknowns(x0), args)
    if loss_axis is not None:
        sparse = _for_norms(call, as_unknowns(x0), chosen, sparse)
    problem = Problem(warped(call, chosen), x0, chosen.h(), box, sparse=sparse)
    settings = Settings.of(**options)
    solution = finish(solve, problem, settings, names="residual(x)")
    return with_aux(solution, residual, args) if has_aux else solution
