"""Tracing the user's `c` as a map between real vectors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._core.layout import Layout
from .._core.packing import Packed
from .._core.trees import PyTree, as_inexact, real_dtype
from .patterns import as_matrix, detect
from .smooth_map import Map


def flattened(call: Packed, x0: PyTree) -> tuple[Map, Layout, Layout]:
    """Return `call = (c, args)` on vectors, with the layouts of `x` and of `c(x)`.

    The vectors have the lowest precision among the two.
    """
    c, args = call.unpack()
    # The inner `jit` traces the user's code once, however many derivatives are taken.
    traced = jax.jit(lambda x: as_inexact(c(x, *args)))
    y0 = _output(traced, x0)
    dtype = min(map(real_dtype, jax.tree.leaves((x0, y0))), key=lambda dtype: dtype.itemsize)
    if dtype.itemsize < 4:
        raise TypeError(f"`x0` and `c(x)` must be at least float32; got {dtype}. Cast them up.")
    x_layout, y_layout = Layout.of(x0, dtype), Layout.of(y0, dtype)
    return lambda x: y_layout.flatten(traced(x_layout.unflatten(x))), x_layout, y_layout


def _output(c: Any, x0: PyTree) -> PyTree:
    """Return the shapes of `c(x0)`."""
    try:
        y0 = c.eval_shape(x0)
    except Exception as error:
        error.add_note(
            f"This happened while tracing your function with unknowns like the start, of shapes "
            f"{jax.tree.map(jnp.shape, x0)}. It must accept those and any `args`, use `jax.numpy` "
            "and `jnp.where` on them, and return arrays. Wrap NumPy code in `GreyBox`."
        )
        raise
    if not any(leaf.size for leaf in jax.tree.leaves(y0)):
        raise ValueError("`c(x)` is empty. `c` must return at least one number.")
    return y0


@dataclasses.dataclass(frozen=True)
class _Indices:
    """An array of integers or Booleans, compared by its content."""

    content: bytes
    type: jax.ShapeDtypeStruct

    def array(self) -> np.ndarray:
        return np.frombuffer(self.content, self.type.dtype).reshape(self.type.shape)


def sparsity_of(call: Packed, x0: PyTree, sparse: Any) -> scipy.sparse.csr_array:
    """Return the pattern that the argument `sparse` stands for."""
    if not isinstance(sparse, bool | np.bool_):
        return as_matrix(sparse)

    def describe(number: Any) -> Any:
        kind = jax.typeof(number)
        shape = jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
        if isinstance(number, jax.core.Tracer) or jnp.issubdtype(kind.dtype, jnp.inexact):
            return shape
        return _Indices(np.asarray(number, kind.dtype).tobytes(), shape)

    layout = Layout.of(jax.eval_shape(as_inexact, x0), np.dtype(float))
    return _detected(tuple(map(describe, call.numbers)), call.structure, call.rest, layout)


@functools.lru_cache(maxsize=8)
def _detected(numbers: tuple[Any, ...], structure: Any, rest: Any, layout: Layout) -> Any:
    """Detect a pattern that holds for these indices, whatever the floating-point numbers are."""
    known = {k: number.array() for k, number in enumerate(numbers) if isinstance(number, _Indices)}
    free = {k: number for k, number in enumerate(numbers) if k not in known}

    def function(x: jax.Array, values: list[Any]) -> jax.Array:
        merged = known | dict(zip(free, values, strict=True))
        call = Packed([merged[k] for k in range(len(numbers))], structure, rest)
        flat, x_layout, _ = flattened(call, layout.like())
        return flat(x.astype(x_layout.dtype))

    x = jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
    return detect(function, x, list(free.values()))
