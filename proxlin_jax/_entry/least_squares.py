"""Nonlinear least squares with SciPy's losses and bounds."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from .._core.trees import PyTree
from .._functions.named_losses import Loss
from .._linearization.call import Call, traced_call
from .._linearization.patterns import as_matrix, sparsity_of
from .._linearization.problem import Problem, as_unknowns, check_call, within
from .._methods.driver import Settings
from .._runtime.sharding import on_their_device
from .._solution import Solution
from .auxiliary import with_aux, without_aux
from .compiled import finish
from .scipy_names import as_box, check_options
from .solve import run
from .starts import with_starts


def warped(residual: Call, loss: Loss) -> Call:
    """Return the `c` whose `loss.h()` is the loss of the residuals."""
    return Call(_warped, (residual, loss)) if loss.is_warped else residual


def _warped(x: PyTree, residual: Call, loss: Loss) -> PyTree:
    return jax.tree.map(loss.warp, residual(x))


def _for_norms(residual: Call, x0: PyTree, loss: Loss, sparse: Any) -> Any:
    """Check `loss_axis`, and widen a given pattern by the entries that the warp joins."""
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
    f_scale: ArrayLike = 1.0,
    loss_axis: int | None = None,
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
        loss: One of SciPy's "linear", "huber", "soft_l1", "cauchy" and "arctan"; or "l1" for
            `Σ |r|`, or "linf" for `max |r|`.
        f_scale: The residual at which one of SciPy's robust losses starts to level off.
        loss_axis: The loss acts on each norm along this axis of every array, in place of each
            entry. So it weighs a whole edge or sighting, as Ceres's weighs a residual block.
        starts: See `solve`, as for `sparse` and `has_aux`.
        **options: `method`, `rtol`, `atol`, `max_steps`, `key`, `history` and `progress`, as in
            `solve`.

    Returns:
        The solution, whose `value` is SciPy's `cost`.
    """
    check_options(options)
    check_call("residual", residual, args)
    chosen, box = Loss(loss, f_scale, loss_axis), as_box(bounds, x0)
    output = within(without_aux("residual", residual, has_aux), box, is_residual=True)
    call = traced_call(output, as_unknowns(x0), args)
    if loss_axis is not None:
        sparse = _for_norms(call, as_unknowns(x0), chosen, sparse)
    problem = Problem(warped(call, chosen), x0, chosen.h(), box, sparse=sparse)
    settings = Settings.of(**options)
    solution = finish(with_starts(run, starts), problem, settings, names="residual(x)")
    return with_aux(solution, residual, args) if has_aux else solution
