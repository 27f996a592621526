"""Mapping a solve over a batch, in chunks and on every device."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._core.conversion import check_flag, warn_of_rounding
from .._core.packing import Packed
from .._core.readings import unchanged, with_first_reading
from .._execution.chunks import Members, on_devices, on_one_device
from .._execution.host import original_errors
from .._execution.progress_bar import notice_of_compiling
from .._runtime.cache import is_eager


def batch(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    out_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Like `jax.vmap(fn)`, but compiled, split into chunks and spread over cores and devices.

    A slow member does not hold up the others, and working memory does not grow with the batch. The
    result can be differentiated, and used under `jit` and `vmap`. Each call traces `fn` afresh, so
    it sees the present values of whatever `fn` reads.

    >>> import jax.numpy as jnp
    >>> import proxlin_jax as pl
    >>> def root(a):
    ...     return pl.least_squares(lambda x: x**2 - a, 1.0)
    >>> roots = pl.batch(root)(jnp.array([4.0, 9.0, jnp.nan]))
    >>> print(roots.x.round(3), roots.success)
    [2. 3. 1.] [ True  True False]

    Args:
        fn: A function of one member's data, which usually calls an entry point.
        in_axes: As in `jax.vmap`: the axis to map for each positional argument, or None. Keyword
            arguments are mapped along their first axis.
        out_axes: Where the batch's axis goes in each result.
        chunk_size: The most members in memory at once. None chooses from the device and from the
            largest array that a member computes.
        mesh: The devices that share the members, on any number of hosts. None means the mesh of
            the inputs if they have one, and otherwise this host's devices.
        progress: Whether to draw a progress bar on the standard error stream.
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of one member's data; got {fn!r}.")
    if chunk_size is not None and not (_is_integer(chunk_size) and chunk_size > 0):
        raise ValueError(f"`chunk_size` must be a positive integer or None; got {chunk_size!r}.")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a `jax.sharding.Mesh` or None; got {mesh!r}.")
    check_flag(progress, "progress")
    for name, axes in (("in_axes", in_axes), ("out_axes", out_axes)):
        if not all(map(_is_integer, jax.tree.leaves(axes))):
            raise TypeError(f"`{name}` must hold integers or None; got {axes!r}.")

    def run(arguments: tuple[Any, ...]) -> Any:
        kwargs, *args = arguments
        members = _members(in_axes, tuple(args), kwargs)
        if jax.export.is_symbolic_dim(members.size):
            # Chunks need a size that is known while tracing.
            return jax.vmap(fn, in_axes)(*args, **kwargs)
        warn_of_rounding(members, stacklevel=4)
        devices = _mesh(mesh, members)
        notice = notice_of_compiling(progress and is_eager())
        # A solve's results may hold NaN by design, as its history does.
        with original_errors(), notice, jax.debug_nans(False), jax.debug_infs(False):
            if devices is not None and members.size:
                return on_devices(fn, members, chunk_size, progress, devices)
            return on_one_device(fn, members, chunk_size, progress)

    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> Any:
        results = with_first_reading(run, (kwargs, *args), "args", [unchanged])
        axes = _broadcast(out_axes, results, "out_axes")
        if None in axes:
            raise ValueError("`out_axes` must hold integers, since every result is mapped.")
        leaves, structure = jax.tree.flatten(results)
        moved = (jnp.moveaxis(a, 0, k) if k else a for a, k in zip(leaves, axes, strict=True))
        return jax.tree.unflatten(structure, moved)

    return batched


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _broadcast(axes: Any, tree: Any, name: str) -> list[int | None]:
    """Return one axis for each leaf of `tree`."""
    structure: Any
    prefix, structure = jax.tree.flatten(axes, is_leaf=lambda axis: axis is None)
    try:
        parts = structure.flatten_up_to(tree)
    except ValueError as error:
        raise ValueError(f"`{name}` is {axes}, which does not match the values. {error}") from error
    return [axis for axis, part in zip(prefix, parts, strict=True) for _ in jax.tree.leaves(part)]


def _members(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Members:
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    axes = _broadcast((in_axes, 0), (args, kwargs), "in_axes")
    leaves, structure = jax.tree.flatten((args, kwargs))
    own = {}
    for k, axis in enumerate(axes):
        if axis is not None:
            array, leaves[k] = leaves[k], None
            if not -jnp.ndim(array) <= axis < jnp.ndim(array):
                raise ValueError(
                    f"`in_axes` maps axis {axis} of a value with shape {jnp.shape(array)}. Give "
                    "None as the axis of an argument that all members share."
                )
            own[k] = jnp.moveaxis(array, axis, 0) if axis else array
    if len(sizes := {array.shape[0] for array in own.values()}) != 1:
        raise ValueError(f"`in_axes` must map axes of one size; got sizes {sorted(sizes)}.")
    return Members(own, Packed.of((structure, leaves)))


def _mesh(chosen: Mesh | None, members: Members) -> Any:
    """Return the mesh to spread the members over, or None for one device."""
    context = jax.sharding.get_abstract_mesh()
    if context.manual_axes:
        return None
    arrays = (array for array in members.own.values() if isinstance(array, jax.Array))
    typed = (jax.typeof(a) if isinstance(a, jax.core.Tracer) else a for a in arrays)
    meshes = (chosen, *(getattr(array.sharding, "mesh", None) for array in typed), context)
    mesh = next((mesh for mesh in meshes if mesh is not None and not mesh.empty), None)
    if mesh is None and jax.local_device_count() > 1:
        return Mesh(jax.local_devices(), "members")
    return mesh
