"""Pytrees of floating-point arrays, and matching parameters to them."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .conversion import as_arrays

PyTree: TypeAlias = Any


def as_inexact(tree: PyTree) -> PyTree:
    """Return a pytree of floating-point JAX arrays; integers take the others' precision."""
    leaves, structure = jax.tree.flatten(as_arrays(tree))
    leaves = [leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf) for leaf in leaves]
    pairs = zip(leaves, inexact_dtypes(leaves), strict=True)
    return jax.tree.unflatten(structure, (a if d is None else a.astype(d) for a, d in pairs))


def inexact_dtypes(leaves: list[Any]) -> list[np.dtype | None]:
    """Return the floating-point type to cast each leaf to, or None if it needs no cast.

    Integers and weakly typed numbers take the highest precision among the other leaves.
    """
    types = [jax.typeof(leaf) for leaf in leaves]
    firm = [jnp.issubdtype(kind.dtype, jnp.inexact) and not kind.weak_type for kind in types]
    if all(firm):
        return [None] * len(leaves)
    typed = [real_dtype(kind) for kind, is_firm in zip(types, firm, strict=True) if is_firm]
    real = max(typed, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))
    return [
        None if is_firm else complex_dtype(real) if kind.dtype.kind == "c" else real
        for kind, is_firm in zip(types, firm, strict=True)
    ]


def without_derivative(tree: PyTree) -> PyTree:
    """Stop the gradient of every floating-point leaf."""

    def stopped(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
        return jax.lax.stop_gradient(leaf) if is_float else leaf

    return jax.tree.map(stopped, tree)


def real_dtype(array: Any) -> np.dtype:
    """Return the dtype of the real part of a floating-point array."""
    return np.dtype(jnp.finfo(array.dtype).dtype)


def complex_dtype(dtype: Any) -> np.dtype:
    """Return the complex dtype whose parts have this real dtype."""
    return np.promote_types(dtype, np.complex64)


def is_complex(tree: PyTree) -> bool:
    """Tell whether any leaf is complex."""
    return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree))


def per_leaf(parameter: PyTree, tree: PyTree, name: str) -> list[jax.Array]:
    """Give each leaf of `tree` its part of `parameter`, in that leaf's precision.

    `parameter` is a scalar, an array, or a pytree that mirrors `tree` down to some depth.
    """
    if jax.tree_util.all_leaves([tree]):
        try:
            value = jnp.asarray(parameter)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must be a scalar or an array to match an array of shape "
                f"{tree.shape}; got {jax.tree.structure(parameter)}."
            ) from error
        dtype = real_dtype(tree)
        return [value.astype(complex_dtype(dtype) if jnp.iscomplexobj(value) else dtype)]
    branches, node = children(tree)
    if jax.tree_util.all_leaves([parameter]):
        parts = [parameter] * len(branches)
    else:
        parts, parameter_node = children(parameter)
        sequences = isinstance(tree, list | tuple) and isinstance(parameter, list | tuple)
        if parameter_node != node and not (sequences and len(parts) == len(branches)):
            raise ValueError(
                f"`{name}` has structure {jax.tree.structure(parameter)}, which does not match "
                f"{jax.tree.structure(tree)}. Pass a scalar, or a pytree of that structure."
            )
    pairs = zip(parts, branches, strict=True)
    return [leaf for part, branch in pairs for leaf in per_leaf(part, branch, name)]


def children(tree: PyTree) -> tuple[list[PyTree], Any]:
    """Flatten one level of a pytree. A leaf is its own only child."""
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def broadcast_to(value: Any, shape: tuple[int, ...], name: str, xp: Any = jnp) -> Any:
    """Broadcast a parameter, naming it if its shape does not fit."""
    try:
        return xp.broadcast_to(value, shape)
    except ValueError as error:
        raise ValueError(
            f"`{name}` has shape {value.shape}, which does not broadcast to shape {shape}. "
            "Pass a scalar, or an array of that shape."
        ) from error


def check_broadcasts(given: tuple[int, ...], shape: tuple[int, ...], name: str) -> None:
    """Raise as `broadcast_to` does, unless the shape `given` broadcasts to `shape`."""
    if given != shape:
        broadcast_to(np.broadcast_to(0, given), shape, name, np)


def broadcast(parameter: PyTree, tree: PyTree, name: str) -> PyTree:
    """Expand `parameter` to the structure, shapes and precision of `tree`."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(per_leaf(parameter, tree, name), leaves, strict=True)
    return jax.tree.unflatten(
        structure, [broadcast_to(part, leaf.shape, name) for part, leaf in pairs]
    )


def size_of(tree: PyTree) -> int:
    """Return the number of entries in all of a pytree's arrays."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def ravel(tree: PyTree) -> jax.Array:
    """Join all entries of a pytree into one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unravel(vector: jax.Array, like: PyTree) -> PyTree:
    """Invert `ravel`, restoring the shapes and dtypes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    values = [
        (part if jnp.iscomplexobj(leaf) else jnp.real(part)).reshape(leaf.shape).astype(leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, values)
