"""The Jacobian of a `c` that gathers unknowns, and then treats each gathered row on its own.

In bundle adjustment, a sighting has 2 residuals and 12 unknowns, so reverse mode needs 2 passes
where forward mode needs 12. The reverse pass must stop at the gathers, because their transposes
would add up all the sightings of one camera.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import routing
from .._core.counts import tally
from .._core.numerics import epsilon
from .._linalg.pattern import Pattern
from .._linalg.sparse import Sparse
from .._runtime.control import when
from .._tracing.detection.propagation import UNDETECTABLE, detect
from .._tracing.graph import Operation, Value, flatten
from .._tracing.jaxprs import can_trace
from .._tracing.short_sums import with_short_sums_written_out

_COPIES = frozenset({"reshape", "slice", "split", "squeeze", "transpose", "broadcast_in_dim"})


class _Stages(NamedTuple):
    """A linear map `rest(*gather(v))`, where the gathered arrays have these `shapes`."""

    gather: Callable[[jax.Array], list[jax.Array]]
    rest: Callable[..., jax.Array]
    shapes: list[Any]


def by_reverse_mode(
    jvp: Callable[[jax.Array], jax.Array], x: jax.Array, y: jax.Array, pattern: Pattern
) -> tuple[Sparse, jax.Array] | None:
    """Return the matrix of `jvp` and a tally, or None if this would not pay."""
    # The columns' numbers go through the gathers as floats, and must be exact.
    unsuited = pattern.long.size or pattern.ragged or x.size * epsilon(x) > 1
    if unsuited or (stages := _split(jvp, x)) is None:
        return None
    count = stages.shapes[0].shape[0]
    if any(s.shape[:1] != (count,) for s in stages.shapes) or y.size % count:
        return None
    run, width = y.size // count, sum(s.size for s in stages.shapes) // count
    if 2 * run > pattern.colour_count or width > routing.MOST_GATHERED:
        return None

    def by_row(arrays: Any) -> jax.Array:
        return jnp.concatenate([array.reshape(count, -1) for array in arrays], axis=1).T

    def pull(w: jax.Array) -> jax.Array:
        return by_row(jax.linear_transpose(stages.rest, *stages.shapes)(w))

    if not (can_trace(pull, y) and _keeps_rows_apart(stages, run)):
        return None
    seeds = jnp.zeros_like(y) + jnp.tile(np.eye(run, dtype=int), count)
    slopes = jax.lax.map(with_short_sums_written_out(pull, y), jax.lax.optimization_barrier(seeds))
    sources = by_row(stages.gather(jnp.zeros_like(x) + jnp.arange(1, x.size + 1, dtype=x.dtype)))
    entries, long = packed(slopes, sources - 1, pattern), jnp.zeros((0, x.size), x.dtype)
    return Sparse(entries, long, pattern), tally(c=1, vjp=run)


def packed(slopes: jax.Array, sources: jax.Array, pattern: Pattern) -> jax.Array:
    """Add each `slopes[r, e, i]` to the entry of row `r` of run `i` in column `sources[e, i]`."""
    run, width, count = slopes.shape
    columns = jnp.repeat(pattern.index, pattern.run, axis=1).reshape(-1, count, run)
    columns = jnp.moveaxis(columns, 2, 0).astype(sources.dtype)

    def sort(_: object) -> jax.Array:
        return jnp.asarray(
            sum(jnp.where(columns == sources[e], slopes[:, e, None], 0) for e in range(width))
        )

    # Usually the unknowns are gathered in the order of their columns, and need no sorting.
    same = columns.shape == slopes.shape
    entries = when(jnp.any(columns != sources), sort, slopes) if same else sort(None)
    return jnp.moveaxis(jnp.moveaxis(entries, 0, 2).reshape(*pattern.index.shape, -1), 2, 0)


def _split(jvp: Callable[[jax.Array], jax.Array], x: jax.Array) -> _Stages | None:
    """Cut the program at its first gathers, if all of `x` goes through them unchanged."""
    if (traced := operations_of(jvp, x)) is None:
        return None
    operations, start, result = traced
    copies, gathers = {start}, []
    for operation in operations:
        if copies.isdisjoint(operation.inputs):
            continue
        if operation.name == "gather":
            gathers.append(operation)
        elif operation.name in _COPIES:
            copies.update(operation.outputs)
        else:
            return None
    gathered = [gather.outputs[0] for gather in gathers]
    shapes = [gather.equation.outvars[0].aval for gather in gathers]
    if result in copies or not all(s.shape and s.size for s in shapes):
        return None

    def rest(*arrays: jax.Array) -> jax.Array:
        return evaluated(operations, dict(zip(gathered, arrays, strict=True)), [result])[0]

    def gather(x: jax.Array) -> list[jax.Array]:
        return evaluated(operations, {start: x}, gathered)

    return _Stages(gather, rest, shapes) if shapes else None


def operations_of(
    jvp: Callable[[jax.Array], jax.Array], x: jax.Array
) -> tuple[list[Operation], Value, Value] | None:
    """Return a map's operations, its argument and its result, or None if it has effects."""
    traced, start = jax.make_jaxpr(jvp)(x), Value()
    inputs = [*map(Value, traced.consts), start]
    operations, outputs = flatten(traced.jaxpr, inputs, lambda e: e.primitive.name == "jit")
    return None if traced.effects else (operations, start, outputs[0])


def evaluated(
    operations: list[Operation], given: dict[Value, Any], wanted: list[Value]
) -> list[jax.Array]:
    """Compute the wanted values from the given ones, by only the operations that they need."""
    needed = set(wanted)
    for operation in reversed(operations):
        if needed.intersection(operation.outputs) - given.keys():
            needed.update(operation.inputs)
    for operation in operations:
        if needed.intersection(operation.outputs) - given.keys():
            arrays = [given.get(value, value.array) for value in operation.inputs]
            given.update(zip(operation.outputs, operation(*arrays), strict=True))
    return [given.get(value, value.array) for value in wanted]


def _keeps_rows_apart(stages: _Stages, run: int) -> bool:
    """Tell whether each run of results depends only on the same row of each gathered array."""

    def rest(rows: jax.Array, _: None) -> jax.Array:
        return stages.rest(*(jax.lax.broadcast_in_dim(rows, s.shape, [0]) for s in stages.shapes))

    like = stages.shapes[0]
    try:
        matrix = detect(rest, jax.ShapeDtypeStruct(like.shape[:1], like.dtype), None)
    except UNDETECTABLE:
        return False
    results, rows = matrix.tocoo().coords
    return bool(np.all(results // run == rows))
