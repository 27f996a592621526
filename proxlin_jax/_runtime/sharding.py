"""Following the user's devices, and the type rules of `shard_map` and of explicit meshes."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import PartitionSpec

from .cache import is_eager

P = ParamSpec("P")
T = TypeVar("T")


def varies(array: Any) -> frozenset[str]:
    """Return the axes of an enclosing `shard_map` along which an array is known to differ."""
    return frozenset(jax.typeof(array).manual_axis_type.varying)


def varying(tree: T) -> T:
    """Inside `shard_map`, mark each leaf as varying across devices, as a loop's state must be."""
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def cast(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in varies(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def with_inferred_sharding(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function`, and let the compiler choose the sharding of its intermediate values."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*varying(arguments))
    with jax.sharding.use_abstract_mesh(mesh):
        inferred = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
        result: T = inferred(*arguments)
    return result


def on_their_device(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function run and return on its arguments' committed device, as `jit` does.

    Whatever passes through NumPy would otherwise come back on the default device.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if (device := _committed_device((args, kwargs))) is None:
            return function(*args, **kwargs)
        with jax.default_device(device):
            result: T = jax.device_put(function(*args, **kwargs), device)
        return result

    return call


def _committed_device(tree: Any) -> Any:
    if (jax.device_count() == 1 and jax.default_backend() == "cpu") or not is_eager():
        return None
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    shardings = [array.sharding for array in arrays if array.committed]
    devices = {device for sharding in shardings for device in sharding.device_set}
    is_plain = all(isinstance(s, jax.sharding.SingleDeviceSharding) for s in shardings)
    return devices.pop() if is_plain and len(devices) == 1 else None
