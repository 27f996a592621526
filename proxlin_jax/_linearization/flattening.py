"""Tracing the user's `c` as a map between real vectors."""

import jax

from .._core.layout import Layout
from .._core.trees import PyTree, real_dtype
from .call import Call
from .smooth_map import Map


def flattened(c: Call, x0: PyTree) -> tuple[Map, Layout, Layout]:
    """Return `c` on vectors, with the layouts of `x` and of `c(x)`.

    Both vectors have the lowest precision found in `x0` or `c(x0)`.
    """
    # The inner `jit` traces the call once, however many derivatives are taken.
    traced = jax.jit(lambda x: c(x))
    x_layout, y_layout = layouts_of(x0, traced.eval_shape(x0))
    return lambda x: y_layout.flatten(traced(x_layout.unflatten(x))), x_layout, y_layout


def layouts_of(x0: PyTree, y0: PyTree) -> tuple[Layout, Layout]:
    """Return the layouts of `x` and of `c(x)`, given their shapes and dtypes."""
    if not any(leaf.size for leaf in jax.tree.leaves(y0)):
        raise ValueError("`c(x)` is empty. `c` must return at least one number.")
    dtype = min(map(real_dtype, jax.tree.leaves((x0, y0))), key=lambda dtype: dtype.itemsize)
    if dtype.itemsize < 4:
        raise TypeError(f"`x0` and `c(x)` must be at least float32; got {dtype}. Cast them up.")
    return Layout.of(x0, dtype), Layout.of(y0, dtype)
