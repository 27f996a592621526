"""The Jacobian of a `c` that gathers rows of unknowns, by forward mode at each end of an edge.

In a pose graph, each residual belongs to an edge, and gathers the poses at its two ends. Colouring
gives different seeds to poses that share an edge, so a graph with cliques needs dozens of products.
But a seed can be masked after the gathers, so that it reaches only one end of each edge. Two ends
with 6 unknowns each then need 12 products, whatever the graph. Unlike the method of `gathers.py`,
this allows a computation before the gathers, such as a retraction.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._core import routing
from .._core.counts import tally
from .._linalg.indexing import take
from .._linalg.pattern import Pattern, colours_of
from .._linalg.sparse import Sparse
from .._tracing.detection.propagation import UNDETECTABLE, detect
from .._tracing.fusion import stored
from .._tracing.graph import Operation, Value
from .._tracing.short_sums import with_short_sums_written_out
from .gathers import evaluated, operations_of, packed


class _Program(NamedTuple):
    """A linear map, with its first gathers of rows."""

    operations: list[Operation]
    start: Value
    result: Value
    gathers: list[Operation]

    def operands(self, v: jax.Array) -> list[jax.Array]:
        return evaluated(self.operations, {self.start: v}, [g.inputs[0] for g in self.gathers])

    def gathered(self, operands: list[jax.Array]) -> list[jax.Array]:
        indices = evaluated(self.operations, {}, [gather.inputs[1] for gather in self.gathers])
        return [
            gather(*pair)[0] for gather, *pair in zip(self.gathers, operands, indices, strict=True)
        ]

    def rest(self, gathered: list[jax.Array], direct: jax.Array) -> jax.Array:
        """Apply the rest of the map. `direct` is the input of the paths that bypass the gathers."""
        given = {gather.outputs[0]: a for gather, a in zip(self.gathers, gathered, strict=True)}
        return evaluated(self.operations, given | {self.start: direct}, [self.result])[0]

    def spread(self, rows: jax.Array) -> list[jax.Array]:
        """Shape a vector with one number for each gathered row like the gathered arrays."""
        shapes = [(_rows(g), g.equation.outvars[0].aval.shape) for g in self.gathers]
        parts = jnp.split(rows, np.cumsum([math.prod(rows) for rows, _ in shapes])[:-1])
        return [
            jax.lax.broadcast_in_dim(part.reshape(rows), shape, range(len(rows)))
            for part, (rows, shape) in zip(parts, shapes, strict=True)
        ]


def by_ends(
    jvp: Callable[[jax.Array], jax.Array], x: jax.Array, pattern: Pattern
) -> tuple[Sparse, jax.Array] | None:
    """Return the matrix of `jvp` and a tally, or None if this would not pay."""
    few_colours = pattern.colour_count < routing.LEAST_SAVING_BY_ENDS * pattern.width
    if pattern.long.size or pattern.ragged or few_colours:
        return None
    if (program := _split(jvp, x)) is None:
        return None
    try:
        columns, uses, direct = _patterns(program, x)
    except UNDETECTABLE:
        return None
    fullest = max(np.diff(matrix.indptr).max() for matrix in (columns, uses, direct))
    # `_origins` passes the rows' numbers through the gathers, and float32 is exact only up to 2²⁴.
    if fullest > pattern.colour_count or columns.shape[0] >= 2**24:
        return None
    # Assign each gathered row to an end, by a colouring in which no result reads two rows at the
    # same end. The paths that bypass the gathers count as one more row.
    is_direct = np.diff(direct.indptr) > 0
    ends = colours_of(
        scipy.sparse.hstack([uses, scipy.sparse.csr_array(is_direct[:, None])], "csr")
    )
    columns = scipy.sparse.vstack([columns, direct[is_direct]], "csr")
    colours = colours_of(columns)
    end_count, colour_count = int(ends.max()) + 1, int(colours.max()) + 1
    if pattern.colour_count < routing.LEAST_SAVING_BY_ENDS * end_count * colour_count:
        return None

    def product(number: jax.Array) -> jax.Array:
        end, colour = jnp.divmod(number, colour_count)
        seed, at_end = (colours == colour).astype(x.dtype), ends == end
        gathered = program.gathered([stored(operand) for operand in program.operands(seed)])
        pairs = zip(program.spread(at_end[:-1]), gathered, strict=True)
        return program.rest([jnp.where(*pair, 0) for pair in pairs], jnp.where(at_end[-1], seed, 0))

    numbers = jnp.arange(end_count * colour_count)
    products = jax.lax.map(with_short_sums_written_out(product, numbers[0]), numbers)

    # Find the column of `J` to which each number in `products` belongs. `slots` gives the row that
    # each result reads at each end, and `table` gives the column of each colour in that row.
    gathered = _origins(program)
    origins = jnp.append(gathered, np.arange(-is_direct.sum(), 0) + columns.shape[0])
    slots = np.full((end_count, len(is_direct)), origins.size)
    results, rows = uses.tocoo().coords
    slots[ends[rows], results] = rows
    slots[ends[-1], is_direct] = np.arange(gathered.size, origins.size)
    table = np.full((columns.shape[0] + 1, colour_count), -1, np.int32)
    rows, entries = columns.tocoo().coords
    table[rows, colours[entries]] = entries
    sources = take(jnp.asarray(table)[jnp.append(origins, -1)], slots)
    sources = jnp.moveaxis(sources, 2, 1).reshape(products.shape)
    values, long = packed(products[None], sources, pattern), jnp.zeros((0, x.size), x.dtype)
    return Sparse(values, long, pattern), tally(c=1, jvp=len(products))


def _split(jvp: Callable[[jax.Array], jax.Array], x: jax.Array) -> _Program | None:
    if (traced := operations_of(jvp, x)) is None:
        return None
    operations, start, result = traced
    before, gathers = {start}, []
    after: set[Any] = set()
    for operation in operations:
        if not after.isdisjoint(operation.inputs):
            after.update(operation.outputs)
        elif not before.isdisjoint(operation.inputs):
            if cut := math.prod(_rows(operation)) >= routing.FEWEST_EDGES:
                gathers.append(operation)
            (after if cut else before).update(operation.outputs)
    return _Program(operations, start, result, gathers) if gathers else None


def _rows(operation: Operation) -> tuple[int, ...]:
    """Return the result's leading axes, if each of their entries is from one row of the operand."""
    if operation.name != "gather":
        return ()
    params, result = operation.equation.params, operation.equation.outvars[0].aval
    offsets = tuple(params["dimension_numbers"].offset_dims)
    leading = result.ndim - len(offsets)
    by_rows = params["slice_sizes"][:1] == (1,) and offsets == tuple(range(leading, result.ndim))
    is_real = result.dtype == np.float32 or result.dtype == np.float64
    return result.shape[:leading] if by_rows and is_real and result.size else ()


def _patterns(program: _Program, x: jax.Array) -> tuple[scipy.sparse.csr_array, ...]:
    """Return the patterns `columns`, `uses` and `direct` of three maps.

    They lead from the unknowns to the rows of the gathers' operands, from the gathered rows to the
    results, and from the unknowns to the results along the paths that bypass the gathers.
    """

    def operands(v: jax.Array, _: Any) -> jax.Array:
        return jnp.concatenate([a.reshape(len(a), -1).sum(1) for a in program.operands(v)])

    def rest(both: jax.Array, _: Any) -> jax.Array:
        return program.rest(program.spread(both[:count]), both[count:])

    count = sum(math.prod(_rows(gather)) for gather in program.gathers)
    columns, results = (
        detect(f, jax.ShapeDtypeStruct((size,), x.dtype), None, choices=routing.FEWEST_EDGES)
        for f, size in ((operands, x.size), (rest, count + x.size))
    )
    return columns, results[:, :count], results[:, count:]


def _origins(program: _Program) -> jax.Array:
    """Return each gathered row's number among the operands' rows, or −1 for a fill value."""
    numbered, first = [], 1
    for gather in program.gathers:
        like = gather.equation.invars[0].aval
        numbered.append(first + jax.lax.broadcasted_iota(like.dtype, like.shape, 0))
        first += like.shape[0]
    pairs = zip(program.gathers, program.gathered(numbered), strict=True)
    firsts = [array.reshape(math.prod(_rows(gather)), -1)[:, 0] for gather, array in pairs]
    return jnp.concatenate(firsts).astype(np.int32) - 1
