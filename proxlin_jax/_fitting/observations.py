"""The data of a fit, and the residuals in units of their standard deviations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .._core.trees import broadcast_to, real_dtype


class Observations(NamedTuple):
    """What a model is fitted to.

    Attributes:
        present: Which points count. None means all.
        root: The standard deviations, or the Cholesky factor of the covariance. None means 1.
        valid: Whether some point is present, and the deviations are positive.
    """

    y: Any
    present: Any
    root: Any
    valid: Any

    def whitened(self, prediction: jax.Array) -> jax.Array:
        """Return the residuals, which are 0 at absent points."""
        difference = jnp.broadcast_to(prediction, self.y.shape) - self.y
        if self.present is not None:
            difference = jnp.where(self.present, difference, 0)
        if self.root is None:
            return difference
        root = self.root.astype(real_dtype(self.y))
        if root.ndim > self.y.ndim:
            return solve_triangular(root.astype(difference.dtype), difference, lower=True)
        return difference / root


def observe(
    x: list[Any], y: Any, sigma: Any, masked: Any, *, omit: bool, xp: Any
) -> tuple[list[Any], Observations]:
    """Return the arrays of `xdata` with their absent points `filled`, and the observations.

    A point is absent if it is `masked`, or with `omit` if it holds NaN. `xp` is NumPy, or
    `jax.numpy` for traced data.
    """
    y, root, valid = xp.asarray(y), None, xp.asarray(True)
    present = None if masked is None else ~masked
    is_matrix = y.ndim == 1 and np.shape(sigma) == (y.size, y.size)
    if sigma is not None:
        root = xp.asarray(sigma, float)
        root = root if is_matrix else broadcast_to(root, y.shape, "sigma", xp)
    gaps = {k: xp.isnan(a) for k, a in enumerate(x) if is_aligned(a, y) and _is_inexact(a)}
    if omit:
        missing = [xp.isnan(y), *(gap.reshape(-1, *y.shape).any(axis=0) for gap in gaps.values())]
        if root is not None:
            missing.append(xp.isnan(xp.diagonal(root) if is_matrix else root))
        present = ~xp.any(xp.stack(missing if masked is None else [*missing, masked]), axis=0)
    if present is not None:
        mended = {k: filled(x[k], gap & ~present, present, xp) for k, gap in gaps.items()}
        x = [mended.get(k, array) for k, array in enumerate(x)]
        y, valid = xp.where(present, y, 0), xp.any(present)
        if root is not None:
            blank = xp.eye(y.size, dtype=root.dtype) if is_matrix else 1
            root = xp.where(present[:, None] & present if is_matrix else present, root, blank)
    if root is not None:
        valid &= _is_symmetric(root, xp) if is_matrix else True
        root = _cholesky(root, xp) if is_matrix else root
        valid &= xp.all((xp.diagonal(root) if is_matrix else root) > 0)
    return x, Observations(y, present, root, valid)


def joined(sets: list[Observations], xp: Any) -> Observations:
    """Return several data sets as one vector of points."""
    y, present, root = xp.concatenate([data.y.ravel() for data in sets]), None, None
    if any(data.present is not None for data in sets):
        marks = (xp.ones(d.y.shape, bool) if d.present is None else d.present for d in sets)
        present = xp.concatenate([mark.ravel() for mark in marks])
    if any(data.root is not None and data.root.ndim > data.y.ndim for data in sets):
        blocks = [d.root if d.root.ndim > d.y.ndim else xp.diag(d.root.ravel()) for d in sets]
        ends = np.cumsum([len(block) for block in blocks])
        pairs = zip(blocks, ends, strict=True)
        root = xp.vstack([xp.pad(b, [(0, 0), (end - len(b), y.size - end)]) for b, end in pairs])
    elif sets[0].root is not None:
        root = xp.concatenate([data.root.ravel() for data in sets])
    # One set may be wholly absent.
    valid = [d.valid if d.present is None else d.valid | ~xp.any(d.present) for d in sets]
    return Observations(
        y, present, root, xp.all(xp.stack(valid)) & (present is None or present.any())
    )


def is_aligned(array: Any, y: Any) -> bool:
    """Tell whether the last axes of an array are those of `y`."""
    return bool(np.shape(array)[np.ndim(array) - y.ndim :] == y.shape)


def filled(array: Any, gaps: Any, present: Any, xp: Any) -> Any:
    """Fill gaps from a point that is present, which keeps the model's derivatives finite."""
    array = xp.asarray(array)
    points = array.reshape(*array.shape[: array.ndim - present.ndim], -1)
    sample = points[..., xp.argmax(present), None]
    return xp.where(gaps.reshape(points.shape), sample, points).reshape(array.shape)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def _is_symmetric(matrix: Any, xp: Any) -> Any:
    """Test for symmetry to 1%.

    That accepts a covariance that was rounded to a few digits, and rejects a Cholesky factor.
    """
    spread = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    return ~xp.any(xp.abs(matrix - matrix.T) > 0.01 * spread[:, None] * spread)


def _cholesky(matrix: Any, xp: Any) -> Any:
    try:
        return xp.linalg.cholesky((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
