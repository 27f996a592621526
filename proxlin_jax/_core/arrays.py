"""Handling concrete arrays in NumPy, since JAX would compile each operation for each new shape."""

from typing import Any

import jax
import numpy as np

from .trees import PyTree, inexact_dtypes


def is_concrete(tree: PyTree) -> bool:
    """Tell whether NumPy can read every leaf without gathering it from several devices."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return all(
        not isinstance(array, jax.core.Tracer) and len(array.sharding.device_set) == 1
        for array in arrays
    )


def as_floats(tree: PyTree) -> PyTree:
    """Convert the leaves to floating point as `as_inexact` does, in NumPy if they are concrete."""
    leaves, structure = jax.tree.flatten(tree)

    def convert(leaf: Any, dtype: np.dtype | None) -> Any:
        if dtype is None:
            return leaf
        if isinstance(leaf, np.ndarray) and not jax.enable_x64.value:
            # Keep float64, so that `warn_of_rounding` can check what JAX's rounding would lose.
            return leaf.astype(float)
        return np.asarray(leaf, dtype) if is_concrete(leaf) else leaf.astype(dtype)

    return jax.tree.unflatten(structure, map(convert, leaves, inexact_dtypes(leaves)))


def padded_length(length: int) -> int:
    """Round a length up to 250, 1,000, 4,000 and so on, so that few lengths are compiled for.

    The Jacobian still fits in the CPU kernel with 250 rows and 15 columns, or 1,000 rows and 4.
    """
    padded = 250
    while padded < length:
        # For long data the arithmetic and the memory matter more than one more compilation.
        padded *= 4 if padded < 2**16 else 2
    return padded
