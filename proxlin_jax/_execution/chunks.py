"""Running the members of a batch chunk by chunk: in one program, on threads, or on devices."""

import concurrent.futures
import dataclasses
import math
import os
import re
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import mapped_aval
from jax.sharding import NamedSharding, PartitionSpec

from .._core import routing
from .._core.packing import Packed
from .._runtime.cache import LARGE, is_eager
from .._runtime.settings import thread_settings
from .._tracing.jaxprs import largest_array
from .._tracing.program import Traced, trace
from .progress_bar import Bar

# One call from a thread solves 16, 4 or 1 groups of members: the most that still gives each core
# `_CALLS_PER_CORE` calls. There are only three sizes because each needs its own compilation.
_GROUPS_PER_CALL = 16, 4
_CALLS_PER_CORE = 4
_ALIGNMENT = 64
_reentrant: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


class Members(NamedTuple):
    """The arguments of a batch.

    Attributes:
        own: The leaves that have an axis of members, keyed by their position among all the leaves.
        shared: The arguments' structure, and the leaves that all members share.
    """

    own: dict[int, Any]
    shared: Packed

    @property
    def size(self) -> int:
        """The number of members."""
        size: int = next(iter(self.own.values())).shape[0]
        return size

    def map(self, change: Callable[[Any], Any]) -> "Members":
        """Apply `change` to each array in `own`."""
        return self._replace(own=jax.tree.map(change, self.own))

    def padded(self, size: int) -> "Members":
        """Pad to `size` with copies of the last member. A solve on zeros might never converge."""
        if size == self.size:
            return self
        index = np.minimum(np.arange(size), self.size - 1)
        return self.map(lambda array: array[index])


class _Loop(NamedTuple):
    """A traced function of one member, the members, and the static `(most, progress)`."""

    member: Traced
    own: dict[int, Any]
    shared: list[Any]
    options: Packed

    @classmethod
    def of(cls, member: Traced, members: Members, most: int, progress: bool) -> "_Loop":
        return cls(member, members.own, members.shared.numbers, Packed.of((most, progress)))


def _trace_member(fn: Callable[..., Any], members: Members) -> Traced:
    """Trace the user's function for one member, with the current values of what it captures."""

    def member(own: dict[int, Any], numbers: list[Any]) -> Any:
        structure, leaves = dataclasses.replace(members.shared, numbers=numbers).unpack()
        args, kwargs = structure.unflatten(own.get(k, leaf) for k, leaf in enumerate(leaves))
        return fn(*args, **kwargs)

    one = members.map(lambda array: mapped_aval(members.size, 0, jax.typeof(array)))
    return trace(member, one.own, members.shared.numbers)


def _chunk_size(member: Traced) -> int:
    """Return the number of members in a chunk, from the largest array that one member computes.

    With shared data, that array can be far larger than the member's own inputs.
    """
    on_cpu = jax.default_backend() == "cpu"
    most, entries = routing.CPU_CHUNK if on_cpu else routing.ACCELERATOR_CHUNK
    return max(1, min(most, entries // max(largest_array(member.program.jaxpr), 1)))


def on_one_device(
    fn: Callable[..., Any], members: Members, most: int | None, progress: bool
) -> Any:
    """Run chunks of at most `most` members: on threads if possible, or else in one program."""
    member = _trace_member(fn, members)
    most = most or _chunk_size(member)
    keys = any(_is_key(variable.aval) for variable in member.program.jaxpr.outvars)
    several = members.size > min(most, routing.MEMBERS_PER_GROUP)
    if jax.default_backend() == "cpu" and several and is_eager() and not keys:
        return _on_threads(member, members, most, progress)
    return LARGE(_loop)(_Loop.of(member, members, most, progress))


def _loop(loop: _Loop) -> Any:
    members, (most, progress) = Members(loop.own, Packed.of(())), loop.options.unpack()
    together, size = jax.vmap(lambda own: loop.member(own, loop.shared)), members.size
    if size <= most and not (progress and size):
        return together(members.own)
    # Prefer a chunk size that divides the batch, because padding copies the inputs.
    evenly = -(-size // -(-size // most))
    chunk = next((k for k in range(evenly, evenly // 2, -1) if size % k == 0), evenly)
    count, bar = -(-size // chunk), Bar()
    chunks = members.padded(count * chunk).map(lambda a: a.reshape(count, chunk, *a.shape[1:]))

    def run(numbered: tuple[jax.Array, dict[int, Any]]) -> Any:
        if progress:
            jax.debug.callback(lambda k: _draw(bar, (int(k) + 1) * chunk, size), numbered[0])
        return together(numbered[1])

    results = jax.lax.map(run, (jnp.arange(count), chunks.own))
    return jax.tree.map(lambda a: a.reshape(count * chunk, *a.shape[2:])[:size], results)


def on_devices(
    fn: Callable[..., Any], members: Members, most: int | None, progress: bool, mesh: Any
) -> Any:
    """Divide the members equally among the devices, which do not wait for one another."""
    spread = trace(lambda members: _spread(fn, members, most, progress, mesh), members)
    return LARGE(Traced.__call__)(spread, members.own, members.shared.numbers)


def _spread(
    fn: Callable[..., Any], members: Members, most: int | None, progress: bool, mesh: Any
) -> Any:
    size, split, whole = members.size, PartitionSpec(mesh.axis_names), PartitionSpec()
    padded = members.padded(-(-size // mesh.size) * mesh.size)

    def place(tree: Any, spec: PartitionSpec) -> Any:
        return jax.sharding.reshard(tree, NamedSharding(mesh, spec)) if mesh.explicit_axes else tree

    results = jax.shard_map(
        lambda members: on_one_device(fn, members, most, progress),
        mesh=mesh,
        in_specs=(Members(split, whole),),  # type: ignore[arg-type]
        out_specs=split,
        check_vma=False,
    )(Members(place(padded.own, split), place(padded.shared, whole)))
    return results if padded is members else jax.tree.map(lambda a: a[:size], place(results, whole))


def _on_threads(member: Traced, members: Members, chunk: int, progress: bool) -> Any:
    """Call one compiled program from a thread for each core, since one call uses only one core."""
    size, group, bar = members.size, min(chunk, routing.MEMBERS_PER_GROUP), Bar()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    most = size // (group * _CALLS_PER_CORE * (cores or 1))
    span = group * next((count for count in _GROUPS_PER_CALL if count <= most), 1)
    members = members.map(lambda array: array if _is_key(array) else np.asarray(array))
    member, shared = jax.device_put((member, members.shared))

    def part(start: int) -> _Loop:
        own = members.map(lambda array: array[start : start + span]).padded(span).own
        return _Loop.of(member, Members(own, shared), chunk, False)

    (jitted, inputs), settings = LARGE.jit(_loop, part(0)), thread_settings()

    def run(start: int) -> Any:
        with settings():
            return jitted(*jax.tree.leaves(part(start)))

    first, structure = jax.tree.flatten(run(0))
    outputs = [_aligned((size, *leaf.shape[1:]), leaf.dtype) for leaf in first]

    def fill(start: int) -> int:
        leaves = jax.tree.leaves(run(start)) if start else first
        for output, leaf in zip(outputs, leaves, strict=True):
            output[start : start + span] = np.asarray(leaf)[: size - start]
        return start + span

    if jitted not in _reentrant:
        _reentrant[jitted] = _is_reentrant(jitted.lower(*inputs))
    threads = cores if _reentrant[jitted] else 1
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        for done in pool.map(fill, range(0, size, span)):
            if progress:
                _draw(bar, done, size)
    return jax.tree.unflatten(structure, jax.device_put(outputs, may_alias=True))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an empty array that JAX can take over without a copy."""
    length = math.prod(shape) * dtype.itemsize
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def _is_reentrant(lowered: Any) -> bool:
    """Tell whether several threads may call a program at once.

    They may not if it calls a library, which waits for XLA's own threads and could deadlock.
    """
    return not re.search(r"stablehlo\.(custom_call|fft|triangular)", lowered.as_text())


def _draw(bar: Bar, done: int, size: int) -> None:
    done = min(done, size)
    bar.show(done / size, f"{done:,} of {size:,}", finished=done == size)


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
