"""Loops in which, under `vmap`, no member waits for the slowest.

JAX runs a batched loop on every member until the last has ended. Here a few members run side by
side in lanes, and a lane whose member has ended takes the next. Outside `vmap` these are plain
loops. The lanes change no result, except by rounding. A solve that is small enough to be one CPU
kernel does not use them (see `kernel.py`).
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from .._core import routing
from .._runtime import control
from .._runtime.sharding import varies
from .._tracing.jaxprs import Hoisted, hoist, largest_array

T = TypeVar("T")


def while_loop(condition: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Like `jax.lax.while_loop`. Every pass copies each array of the state, so keep them few."""
    return repeat(lambda state: ((new := body(state)), condition(new)), start, condition(start))


def repeat(advance: Callable[[T], tuple[T, jax.Array]], start: T, going: jax.Array) -> T:
    """Like `while_loop`, with a body that returns the next state and whether to continue."""
    return _loop(lambda state, _: advance(state), (start, going), once=False)


def when(condition: jax.Array, update: Callable[[T, jax.Array], T], value: T) -> T:
    """Return `update(value, condition)` if `condition` holds, and otherwise `value`.

    An idle lane calls `update` too, with a false `condition`, and discards the result. So `update`
    should do little work in that case.
    """

    def advance(value: T, wanted: jax.Array) -> tuple[T, jax.Array]:
        return update(value, wanted), jnp.zeros_like(wanted)

    return _loop(advance, (value, condition), once=True)


def map_solves(function: Callable[[Any], T], inputs: Any) -> T:
    """Map a function that calls a solve, such as the search for one end of a profile interval.

    An accelerator runs the solves in lanes. A CPU runs them in turn: with so few members, its lanes
    would mostly wait for the slowest.
    """
    count = len(jax.tree.leaves(inputs)[0])
    together = None if jax.default_backend() == "cpu" else min(count, routing.MOST_MAPPED)
    return cast(T, jax.lax.map(function, inputs, batch_size=together))


def unless_batched(alone: Callable[[T], T], together: Callable[[T], T], value: T) -> T:
    """Return `alone(value)`, or under `vmap` the equal `together(value)`, which may use lanes."""
    (usual, first), (for_batch, second) = hoist(alone, value), hoist(together, value)
    if not _may_have_lanes(usual, (first, value)):
        return cast(T, for_batch(second, value))

    def batched(size: Any, mapped: Any, captured: Any, value: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda own: 0 if own else None, (mapped[0][1], mapped[1]))
        end = jax.vmap(for_batch, axes, axis_size=size)(captured[1], value)
        return end, jax.tree.map(lambda _: True, end)

    either = jax.custom_batching.custom_vmap(lambda captured, value: usual(captured[0], value))
    either.def_vmap(batched)
    return cast(T, either((first, second), value))


def _may_have_lanes(program: Hoisted, inputs: Any) -> bool:
    # If the batch may be sharded, use no lanes: they would move members between devices.
    local = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes
    return bool(local) and not (program.jaxpr.effects or any(map(varies, jax.tree.leaves(inputs))))


def _loop(advance: Callable[..., Any], start: tuple[T, jax.Array], *, once: bool) -> T:
    """Advance a state and a flag until the flag is false."""
    # With `jit` the body is one equation, so the `vmap` rule below need not trace it again.
    program, captured = hoist(jax.jit(lambda carry: advance(*carry)), start)

    def plain(captured: list[Any], start: Any) -> Any:
        if once:
            return control.cond(start[1], lambda s: program(captured, (s, start[1]))[0], start[0])
        return control.while_loop(lambda c: c[1], functools.partial(program, captured), start)[0]

    if not _may_have_lanes(program, (captured, start)):
        return cast(T, plain(captured, start))

    def batched(size: Any, mapped: Any, captured: list[Any], start: Any) -> tuple[Any, Any]:
        def with_axis(array: jax.Array, own: bool) -> jax.Array:
            return array if own else jax.lax.broadcast(array, (size,))

        start, axes = (
            jax.tree.map(with_axis, start, mapped[1]),
            [0 if k else None for k in mapped[0]],
        )
        width = _width(size, largest_array(program.jaxpr)) if isinstance(size, int) else size
        if width == size:
            end = jax.vmap(plain, (axes, 0))(captured, start)
        else:
            end = _in_lanes(program, captured, axes, start, width)
        return end, jax.tree.map(lambda _: True, end)

    loop = jax.custom_batching.custom_vmap(plain)
    loop.def_vmap(batched)
    return cast(T, loop(captured, start))


def _width(size: int, entries: int) -> int:
    on_cpu = jax.default_backend() == "cpu"
    most, most_entries = routing.CPU_LANES if on_cpu else routing.ACCELERATOR_LANES
    width = max(1, min(most, most_entries // max(entries, 1)))
    return min(width, -(-size // routing.MEMBERS_PER_LANE) if on_cpu else size)


def _in_lanes(
    advance: Callable[..., Any], captured: list[Any], axes: list[Any], start: Any, width: int
) -> Any:
    """Run a batched loop in `width` lanes, and return every member's final state.

    Each pass reads the states of the members that are in the lanes, advances them, and writes them
    back.
    """
    # Without the barrier, XLA may spend seconds on constant folding if the flags are constant.
    states, going = start[0], jax.lax.optimization_barrier(start[1])
    size, count = going.size, jnp.sum(going, dtype=jnp.int32)
    # Queue the running members first. The others only fill idle lanes, and their states are kept.
    rank, index = jnp.cumsum(going, dtype=jnp.int32), jnp.arange(size, dtype=jnp.int32)
    queue = index.at[jnp.where(going, rank - 1, count + index - rank)].set(index)

    def one_pass(carry: tuple[Any, jax.Array, jax.Array, jax.Array]) -> Any:
        states, members, busy, taken = carry

        def take(array: jax.Array) -> jax.Array:
            rows = jnp.asarray(array).at[members]
            return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)

        def put(array: jax.Array, rows: jax.Array) -> jax.Array:
            places = array.at[jnp.where(busy, members, size + index[:width])]
            return places.set(rows, mode="drop", unique_indices=True, wrap_negative_indices=False)

        own = [a if axis is None else take(a) for a, axis in zip(captured, axes, strict=True)]
        advanced, going = jax.vmap(advance, (axes, 0))(own, (jax.tree.map(take, states), busy))
        going &= busy
        places = taken + jnp.cumsum(~going, dtype=jnp.int32) - 1
        refilled = ~going & (places < count)
        following = jnp.where(refilled, queue.at[places].get(mode="clip"), members)
        taken = jnp.minimum(places[-1] + 1, count)
        return jax.tree.map(put, states, advanced), following, going | refilled, taken

    first = states, queue[:width], index[:width] < count, jnp.int32(width)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[2]), one_pass, first)[0]
