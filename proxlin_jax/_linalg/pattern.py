"""The entries of a sparse matrix that may be nonzero, coloured and laid out for the device."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._core import routing
from .._core.numerics import sum_of_products
from .._tracing.fusion import stored
from .indexing import combine_at, pairs_within, ranks, take

# A pattern is refused if `Jᵀ J` needs more products of entries than this, or if the Jacobian's
# products with the seeds hold more numbers.
_MOST_ENTRIES = 2**27


def outliers(counts: np.ndarray) -> np.ndarray:
    """Mark the few counts that are far above the rest."""
    usual = np.sort(counts)[max(counts.size // 2, counts.size - 1 - routing.MOST_DENSE_ROWS)]
    return np.asarray(counts > max(routing.DENSE_ROW_RATIO * usual, routing.LONGEST_SHORT_ROW))


@jax.tree_util.register_static
class Pattern:
    """A pattern whose few `long` rows are stored whole, and whose other rows are packed.

    A run is a group of consecutive rows with the same columns, such as the residuals of one edge.
    Packed entries form an array whose element `[r, k, i]` is entry `k` of row `r` of run `i`.

    If the rows' lengths differ much, as at the hubs of a network, most of that array would be
    padding. Such a pattern is `ragged`: its array has the shape `(1, 1, entries)`, and lists the
    entries row by row.

    Attributes:
        short: The pattern with its long rows emptied.
        index: `index[k, i]` is the column of entry `k` in the rows of run `i`, or `n` for padding.
        run: The number of rows in each run.
        width: The number of entries in the fullest short row.
        colours: One for each column. No short row has two columns of one colour.
        hessian: The pattern of the Hessian of `w·c`, if that is worth forming.
    """

    def __init__(self, matrix: scipy.sparse.csr_array, long: np.ndarray) -> None:
        self.matrix, self.long, self.shape = matrix, np.flatnonzero(long), matrix.shape
        (m, n), (rows, columns) = self.shape, matrix.tocoo().coords
        rows, columns = rows[~long[rows]], columns[~long[rows]]
        self.short = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (m, n))
        lengths = np.diff(self.short.indptr)
        _check_size(int(lengths.max()) ** 2 * m // 2, lengths)
        self.width = max(int(lengths.max()), 1)
        index = np.full((self.width, m), n, np.int32)
        index[ranks(rows), rows] = columns
        self.run = next(r for r in (6, 4, 3, 2, 1) if _repeats(index, r))
        self.index = np.ascontiguousarray(index[:, :: self.run])
        self.ragged = self.index.size > routing.MOST_ROW_PADDING * max(rows.size, m)
        if self.ragged:
            self.run, self.index = 1, columns[None].astype(np.int32)
            self._rows = rows[:, None].astype(np.int32)
        self._flat_index = self.index.reshape(-1, 1)  # Made once, so traces share the constant.
        self.colours = colours_of(self.short[:: self.run])
        self.colour_count = int(self.colours.max()) + 1
        _check_size(self.colour_count * m, lengths)
        self.hessian: Pattern | None = None

    def set_hessian(self, hessian: "Pattern | None") -> None:
        """Complete the pattern, before its first use."""
        self.hessian = hessian
        vars(self).pop("graph", None)

    @functools.cached_property
    def graph(self) -> scipy.sparse.csr_array:
        """The pattern of `Jᵀ J + I + H`, without what the long rows add to `Jᵀ J`."""
        rows = self.short[:: self.run]
        graph = rows.T @ rows + scipy.sparse.eye_array(self.shape[1], dtype=bool)
        if self.hessian is not None:
            graph += self.hessian.matrix
        return scipy.sparse.csr_array(graph)

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of every entry."""
        rows, columns = self.matrix.tocoo().coords
        return rows, columns

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where in the flattened `index` the entries `k ≤ l` of each row are."""
        if self.ragged:
            return pairs_within(self._rows[:, 0])
        first, second = np.triu_indices(self.width)
        pair, runs = np.nonzero(self.index[second] < self.shape[1])
        return first[pair] * self.index.shape[1] + runs, second[pair] * self.index.shape[1] + runs

    def seeds(self, dtype: np.dtype) -> jax.Array:
        """Return for each colour the sum of its columns' unit vectors."""
        # The barrier keeps XLA from folding constants through every product, which compiles slowly.
        colours = jax.lax.optimization_barrier(self.colours)
        return jax.nn.one_hot(colours, self.colour_count, dtype=dtype, axis=0)

    def packed(self, products: jax.Array) -> jax.Array:
        """Return the entries of the short rows, given the matrix's products with the `seeds`."""
        m, colours = self.shape[0], np.append(self.colours, self.colour_count)[self.index]
        if self.ragged:
            return take(products.ravel(), colours[None] * m + self._rows.T)
        if len(products) == len(colours) and np.all(np.arange(len(colours)) == colours.T):
            return jnp.moveaxis(products.reshape(*colours.shape, self.run), 2, 0)
        rows = np.arange(m).reshape(-1, self.run).T[:, None]
        return take(jnp.pad(products.ravel(), (0, m)), colours * m + rows)

    def listed(self, products: jax.Array, long: jax.Array) -> jax.Array:
        """Return the entries at the `places`, given the long rows and the `seeds`' products."""
        (m, n), (rows, columns) = self.shape, self.places
        among_long = products.size + np.searchsorted(self.long, rows) * n + columns
        index = np.where(np.isin(rows, self.long), among_long, self.colours[columns] * m + rows)
        return take(jnp.concatenate([products.ravel(), long.ravel()]), index)

    def by_row(self, w: jax.Array) -> jax.Array:
        """Return `w[row]` for each packed entry, in a shape that broadcasts against the entries."""
        if not jnp.ndim(w):
            return w
        if self.ragged:
            return take(w, self._rows).reshape(1, 1, -1)
        return w.reshape(-1, self.run).T[:, None]

    def by_column(self, u: jax.Array) -> jax.Array:
        """Return `u[column]` for each packed entry, or 0 for padding."""
        return take(jnp.pad(u, (0, 1)), self._flat_index).reshape(self.index.shape)

    def row_products(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """Return for each row the sum of the products of two arrays of packed entries."""
        if self.ragged:
            products = a * b
            return combine_at(jnp.zeros(self.shape[0], products.dtype), self._rows, products)
        return stored(sum_of_products(a, b, 1)).T.ravel()

    def collect(self, values: jax.Array, how: str = "add") -> jax.Array:
        """Add the packed values that belong to each column, or take their "max"."""
        rows = (values[r] for r in range(self.run))
        merged = functools.reduce(jnp.add if how == "add" else jnp.maximum, rows)
        zeros = jnp.zeros(self.shape[1] + 1, values.dtype)
        return combine_at(zeros, self._flat_index, merged, how)[:-1]


def _repeats(index: np.ndarray, run: int) -> bool:
    whole = index.shape[1] % run == 0
    return whole and all(np.array_equal(index[:, ::run], index[:, k::run]) for k in range(1, run))


def colours_of(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """Colour the columns greedily: in order, and if that is not optimal, the fullest first."""
    columns = matrix.tocsc()
    rows, starts = columns.indices.tolist(), columns.indptr.tolist()
    members = [rows[a:b] for a, b in itertools.pairwise(starts)]

    def greedy(order: np.ndarray) -> np.ndarray:
        used, colours = [0] * matrix.shape[0], [0] * len(members)  # A bit for each colour.
        for column in order.tolist():
            taken = 0
            for row in members[column]:
                taken |= used[row]
            free = ~taken & (taken + 1)
            for row in members[column]:
                used[row] |= free
            colours[column] = free.bit_length() - 1
        return np.array(colours, np.int32)

    first = greedy(np.arange(len(members)))
    if first.max() < np.diff(matrix.indptr).max():
        return first
    return min(first, greedy(np.argsort(-np.diff(starts), kind="stable")), key=np.max)


def _check_size(entries: int, lengths: np.ndarray) -> None:
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"The Jacobian is too full for `sparse`: entry {lengths.argmax()} of `c(x)` depends on "
            f"{lengths.max()} unknowns. Leave `sparse` out, for a matrix-free solve."
        )
