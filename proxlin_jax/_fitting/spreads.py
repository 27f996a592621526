"""Reading `sigma_x`, and pairing the numbers in `xdata` with the points of `ydata`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.conversion import as_deviations, split_mask
from .._core.labels import column_labels, labelled
from .._core.readings import Columns
from .._core.trees import PyTree, broadcast_to, children, is_complex
from .._linearization.call import Call
from .._linearization.patterns import sparsity_of
from .._tracing.detection.propagation import UNDETECTABLE
from .data_sets import DataSet, observed
from .observations import Observations, is_aligned
from .parameters import namespace

# If `xdata` is shaped like `ydata`, up to this many rows may be the responses of one point.
_MOST_COUPLED = 16


def by_variable(sigma_x: Any, xdata: PyTree) -> Any:
    """Return `sigma_x` as a dictionary in the order of `xdata`, if the two have labels."""
    # A series is labelled by points. The exception is a `sigma_x` with the variables as its labels.
    variables = {} if _is_series(xdata) else labelled(xdata, "xdata") or {}
    spreads = labelled(sigma_x, "sigma_x") if variables or not _is_series(sigma_x) else None
    if spreads is not None and (isinstance(sigma_x, Mapping) or spreads.keys() & variables):
        if not variables or spreads.keys() - variables:
            raise ValueError(f"`sigma_x` has {list(spreads)}, but `xdata` has {list(variables)}.")
        return {label: spreads.get(label, 0) for label in variables}
    if spreads and column_labels(sigma_x) and (variables or np.shape(xdata) != sigma_x.shape):
        # The columns have labels of their own, such as "dx" for "x", so they pair by position.
        if variables and len(spreads) != len(variables):
            raise ValueError(f"`sigma_x` has {list(spreads)}, but `xdata` has {list(variables)}.")
        sigma_x = list(spreads.values())
        if not variables and len(sigma_x) == 1:
            return sigma_x[0]
    if variables and isinstance(sigma_x, list | tuple) and len(sigma_x) == len(variables):
        # JAX sorts a dictionary's keys, so under `jit` their order is lost.
        if type(xdata) is dict and list(xdata) != sorted(xdata):
            raise ValueError(f"`sigma_x` must be a dictionary with the keys {list(xdata)}.")
        return dict(zip(variables, sigma_x, strict=True))
    return sigma_x


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def spreads_of(xdata: PyTree, sigma_x: Any, length: int) -> tuple[PyTree, PyTree]:
    """Return `xdata` in floating point, and a standard deviation for each of its numbers.

    `length` is that of the last axis of `ydata`.
    """
    if jax.tree_util.all_leaves([xdata]):
        return _array_with_spread(xdata, sigma_x, length)
    parts, node = children(xdata)
    if isinstance(sigma_x, Mapping):
        if isinstance(xdata, Columns):
            keys = xdata.tree_flatten()[1]
        else:
            keys = tuple(labelled(xdata, "xdata") or ())
        if not keys or (sigma_x.keys() - keys and not isinstance(xdata, Columns)):
            raise ValueError(f"`sigma_x` has {list(sigma_x)}, but `xdata` has {list(keys)}.")
        spreads = [sigma_x.get(key, 0) for key in keys]
    else:
        is_sequence = isinstance(sigma_x, list | tuple) and len(sigma_x) == len(parts)
        spreads = sigma_x if is_sequence else [sigma_x] * len(parts)
    pairs = [spreads_of(part, spread, length) for part, spread in zip(parts, spreads, strict=True)]
    return node.unflatten(x for x, _ in pairs), node.unflatten(spread for _, spread in pairs)


def _array_with_spread(x: Any, sigma_x: Any, length: int) -> tuple[Any, Any]:
    if not hasattr(x, "shape") or is_complex(x):
        raise ValueError(f"With `sigma_x`, `xdata` must hold real arrays; got {x!r}.")
    if isinstance(sigma_x, Mapping) and x.ndim == 2 and len(sigma_x) == x.shape[1]:
        # This is a table that is read as a matrix.
        parts = [_array_with_spread(x[:, 0], part, length)[1] for part in sigma_x.values()]
        sigma_x = (np.ma if namespace(parts) is np else jnp).stack(parts, axis=1)
    spread, mask = split_mask(sigma_x)
    spread = as_deviations(spread, "sigma_x", mask)
    if x.ndim > 1 and spread.shape == x.shape[:1] != (length,):
        spread = spread.reshape(-1, *[1] * (x.ndim - 1))
    xp, given = namespace(spread), spread.shape
    spread = broadcast_to(xp.asarray(spread, float), x.shape, "sigma_x", xp)
    if mask is not None:
        spread = np.ma.MaskedArray(spread, np.broadcast_to(mask.reshape(given), x.shape))
    return x if x.dtype.kind == "f" else x.astype(float), spread


def points_last(x: PyTree, length: int) -> Callable[[PyTree], PyTree]:
    """Return a function that transposes the matrices of `x` that have a row for each point."""
    flips = [a.ndim == 2 and a.shape[0] == length != a.shape[1] for a in jax.tree.leaves(x)]

    def flipped(tree: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(leaves, flips, strict=True)
        return jax.tree.unflatten(structure, [a.T if flip else a for a, flip in pairs])

    return flipped


def has_responses(x: PyTree, y: Any, of_x: Callable[[], Call]) -> bool:
    """Tell whether the rows of `y` are several responses to the same `x`, or else more points.

    `of_x` traces the prediction as a function of `x`.
    """
    leaves = jax.tree.leaves(x)
    if all(is_aligned(a, y) for a in leaves):
        return bool(y.ndim == 2 and 1 < len(y) <= _MOST_COUPLED and _mixes_rows(of_x(), x, y))
    if y.ndim > 1 and all(a.shape[1 - y.ndim :] == y.shape[1:] for a in leaves):
        return True
    raise ValueError(
        f"With `sigma_x`, each array in `xdata` must end with the axes of `ydata`, {y.shape}; got "
        f"shapes {[a.shape for a in leaves]}. For several responses, give `ydata` a row for each."
    )


def _mixes_rows(prediction: Call, x: PyTree, y: Any) -> bool:
    """Tell whether some prediction reads another row of `x`, and none reads another column."""
    try:
        rows, columns = sparsity_of(prediction, x).nonzero()
    except UNDETECTABLE:
        return False
    offsets = rows - columns
    return bool(np.any(offsets % y.size) and not np.any(offsets % y.shape[1]))


def observed_responses(tree: PyTree, one: DataSet, *, omit: bool) -> tuple[PyTree, Observations]:
    """Like `observed`. If a point's `x` has a gap, all of that point's responses are left out."""
    axis = -one.y.ndim

    def repeated(a: Any) -> Any:
        return a.reshape(*a.shape[: axis + 1], 1, *a.shape[axis + 1 :]).repeat(len(one.y), axis)

    tree, data = observed(jax.tree.map(repeated, tree), one, omit=omit)
    # Merge the copies. They differ only if some are still NaN, and `max` keeps that NaN.
    return jax.tree.map(lambda a: a.max(axis), tree), data
