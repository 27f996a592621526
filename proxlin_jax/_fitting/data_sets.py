"""Reading the data sets of `curve_fit`, with their deviations and their gaps."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import as_floats, is_concrete
from .._core.conversion import as_deviations, as_numbers, split_mask
from .._core.labels import aligned, column_labels
from .._core.packing import Packed
from .._core.trees import PyTree, broadcast_to, check_broadcasts, is_complex
from .._entry.compiled import compiled_small
from .observations import Observations, filled, is_aligned, joined, observe
from .parameters import namespace

_SIGMA_ADVICE = (
    "must be positive and finite at every point that is fitted, or a symmetric positive definite "
    'matrix. For counts use `loss="poisson"`, or take `np.sqrt(np.maximum(counts, 1))`. To leave a '
    'point out, mask it, or make its `sigma` NaN and pass `nan_policy="omit"`.'
)
_EXACT_Y = (
    "must be positive and finite at every point that is fitted, even with `sigma_x`. For an exact "
    "`y`, fit `x` as a function of `y`, or pass a `sigma` far below `sigma_x` times the slope, "
    "such as a thousandth of that."
)


class DataSet(NamedTuple):
    """One array of `ydata` with its `sigma` and the masks of both.

    Attributes:
        suffix: Its key, as messages write it.
        advice: What to say of a `sigma` that is not valid.
    """

    y: Any
    sigma: Any
    masks: list[Any]
    suffix: str
    advice: str

    @property
    def has_matrix(self) -> bool:
        """Whether `sigma` is a covariance matrix."""
        return bool(self.y.ndim == 1 and np.shape(self.sigma) == (self.y.size, self.y.size))


def data_sets(
    ydata: Any, sigma: Any, values: list[Any], *, strict: bool, has_sigma_x: bool
) -> tuple[dict[Any, DataSet], list[Any]]:
    """Return the data sets by key, and the starting `values` in the precision of the data.

    If `ydata` is one array, its key is None. `strict` says that no point will be left out unless
    `ydata` or `sigma` is masked, so that an invalid `sigma` can raise an error at once.
    """
    several = isinstance(ydata, Mapping)
    given = ydata if several else {None: ydata}
    if not given:
        raise ValueError("`ydata` is empty.")
    if several or column_labels(ydata):
        sigma = aligned(sigma, ydata, "sigma")
    if isinstance(sigma, Mapping):
        if sigma.keys() != given.keys() or any(part is None for part in sigma.values()):
            keys = f"has the keys {list(given)}" if several else "is one array"
            raise ValueError(f"`sigma` must match `ydata`, which {keys}; got keys {list(sigma)}.")
    else:
        sigma = dict.fromkeys(given, sigma)
    suffixes = [f"[{key!r}]" if several else "" for key in given]
    arrays, masks = zip(*map(split_mask, given.values()), strict=True)
    ys = [as_numbers(y, f"ydata{suffix}") for y, suffix in zip(arrays, suffixes, strict=True)]
    ys, values = as_floats((ys, values))
    if several and len(set(map(is_complex, ys))) > 1:
        raise TypeError("`ydata` mixes real and complex sets. Split each complex one into two.")
    advice = _EXACT_Y if has_sigma_x else _SIGMA_ADVICE
    sets = {
        key: _with_sigma(DataSet(y, None, [mask], suffix, advice), sigma[key], strict)
        for key, y, mask, suffix in zip(given, ys, masks, suffixes, strict=True)
    }
    return sets, values


def _with_sigma(one: DataSet, sigma: Any, strict: bool) -> DataSet:
    y, (y_mask,), suffix = one.y, one.masks, one.suffix
    if not y.size:
        raise ValueError(f"`ydata{suffix}` is empty.")
    sigma, mask = split_mask(sigma)
    if sigma is None:
        return one
    name = f"sigma{suffix}"
    sigma = as_deviations(sigma, name, mask)
    one = one._replace(sigma=sigma)
    if not one.has_matrix:
        check_broadcasts(sigma.shape, y.shape, name)
    if mask is not None:
        points = broadcast_to(np.diagonal(mask) if one.has_matrix else mask, y.shape, name, np)
        return one._replace(sigma=np.where(mask, np.nan, sigma), masks=[y_mask, points])
    if strict and y_mask is None and is_concrete(sigma) and not one.has_matrix:
        values = np.asarray(sigma)
        if not np.all((values > 0) & (values < np.inf)):
            raise ValueError(f"`{name}` {one.advice}")
    return one


def all_observed(
    xdata: PyTree, sets: dict[Any, DataSet], *, omit: bool
) -> tuple[PyTree, Observations]:
    """Like `observed`, for several sets. `xdata` is shared, unless it has their keys."""
    if isinstance(xdata, dict) and xdata.keys() >= sets.keys():
        pairs = {key: observed(xdata[key], one, omit=omit) for key, one in sets.items()}
        x, parts = xdata | {key: x for key, (x, _) in pairs.items()}, [d for _, d in pairs.values()]
    else:
        x, parts = xdata, [observed(xdata, one, omit=omit)[1] for one in sets.values()]
        for one in sets.values():
            x = observed(x, one, omit=omit)[0]
    return x, joined(parts, namespace(parts))


def has_masks(xdata: PyTree) -> bool:
    """Tell whether any array in `xdata` is masked."""
    return any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(xdata))


def _unmasked(xdata: PyTree, y: Any, masks: list[Any]) -> tuple[PyTree, np.ndarray | None]:
    """Return `xdata` with its masked entries `filled`, and the points that any mask hides."""
    leaves, structure = jax.tree.flatten(xdata)
    pairs, masks = list(map(split_mask, leaves)), [mask for mask in masks if mask is not None]
    for array, mask in pairs:
        if mask is not None:
            if not is_aligned(array, y):
                raise ValueError(
                    f"`xdata` has masked entries, so its last axes must be those of `ydata`, "
                    f"{y.shape}; got {array.shape}. Transpose it, or pass a tuple of its columns."
                )
            masks.append(mask.reshape(-1, *y.shape).any(axis=0))
    if not masks:
        return xdata, None
    masked = np.any(masks, axis=0)
    leaves = [array if mask is None else filled(array, mask, ~masked, np) for array, mask in pairs]
    return jax.tree.unflatten(structure, leaves), masked


def observed(xdata: PyTree, one: DataSet, *, omit: bool) -> tuple[PyTree, Observations]:
    """Return `xdata` with its gaps `filled`, and the observations."""
    (xdata, masked), y, sigma = _unmasked(xdata, one.y, one.masks), one.y, one.sigma
    packed, has_gaps = Packed.of(xdata), omit or masked is not None
    arrays = packed.numbers if has_gaps else [], y, sigma, masked
    if is_concrete(arrays):
        x, data = observe(*arrays, omit=omit, xp=np)
        # A series with no points at all is reported by its status, like any fit that fails.
        if not data.valid and (data.present is None or data.present.any()):
            raise ValueError(f"`sigma{one.suffix}` {one.advice}")
    else:
        x, data = _observe_traced(arrays, Packed.of(omit))
    return dataclasses.replace(packed, numbers=x).unpack() if has_gaps else xdata, data


@compiled_small
def _observe_traced(arrays: tuple[Any, ...], omit: Packed) -> tuple[list[Any], Observations]:
    return observe(*arrays, omit=omit.unpack(), xp=jnp)
