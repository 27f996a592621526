"""Factorising the matrices of Newton steps."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from .._core import routing
from .._core.numerics import epsilon, sum_of_products, totals
from .._runtime.control import cond, when
from .._runtime.sharding import varying

# Up to this scaled condition number of `Aᵀ A`, its Cholesky factor keeps 12 digits.
_MOST_INFLATION = 1e4


def is_tall(columns: jax.Array) -> bool:
    """Tell whether products with these few long columns are better written out as sums."""
    n, m = columns.shape
    return isinstance(m, int) and m >= routing.FEWEST_IN_BLOCKS and n <= routing.MOST_FUSED_COLUMNS


def by_column(
    function: Callable[..., jax.Array], columns: jax.Array, *numbers: jax.Array
) -> jax.Array:
    """Apply an entrywise function to each column, and to its entry of each vector in `numbers`.

    XLA stores a whole matrix that several sums read, but fuses single columns into those sums.
    """
    if is_tall(columns):
        return jnp.stack(list(map(function, columns, *numbers)))
    return function(columns, *(a[:, None] for a in numbers))


class Factor(NamedTuple):
    """A positive definite matrix `L Lᵀ`, held as the lower triangular `L⁻¹`.

    The explicit inverse turns every solve into matrix products.
    """

    inverse: jax.Array

    @classmethod
    def of(cls, columns: jax.Array, diagonal: jax.Array) -> Self:
        """Factorise `Aᵀ A + diag(diagonal)`, without losing digits to its squared condition."""
        return cls.of_recomputed(lambda: columns, diagonal)

    @classmethod
    def of_recomputed(cls, compute: Callable[[], jax.Array], diagonal: jax.Array) -> Self:
        """Like `of`, for the columns that `compute` returns. They are stored only if QR is used."""
        columns = compute()
        if not isinstance(rows := columns.shape[1], int) or rows < routing.FEWEST_ROWS_FOR_CHOLESKY:
            return cls._by_qr(columns, diagonal)
        gram = _gram(columns) + jnp.diag(diagonal)
        factor = cls(jnp.eye(len(gram), dtype=gram.dtype)).times(gram)
        # Within a factor of `n`, this is the condition number of `gram` scaled to a unit diagonal.
        condition = jnp.sum(factor.inverse**2 * jnp.diagonal(gram))
        accurate = condition < epsilon(gram) ** -0.5
        # Unlike `when`, which is a loop, `cond` has a reverse mode. Standard errors need that.
        return cond(~accurate, lambda _: cls._by_qr(compute(), diagonal), factor)

    @classmethod
    def _by_qr(cls, columns: jax.Array, diagonal: jax.Array) -> Self:
        root = jnp.sqrt(diagonal)
        stacked = jnp.concatenate([columns, jnp.diag(root)], axis=1)
        if root.size > routing.LARGEST_WITHOUT_LAPACK:
            return cls._of_lower(jnp.linalg.qr(stacked.T, mode="r").T)
        # The orthonormal rows are `L⁻¹ stacked`, so their last block holds the inverse.
        return cls(_orthonormal_rows(stacked)[:, -root.size :] / root)

    @classmethod
    def of_gram(cls, columns: jax.Array, diagonal: jax.Array) -> Self:
        """Factorise `Aᵀ A + diag(diagonal)` by Cholesky.

        For a large matrix this is faster than QR, but it squares the condition number.
        """
        gram = columns @ columns.T
        margin = diagonal.size * epsilon(gram) * jnp.diagonal(gram)
        return cls._of_lower(jnp.linalg.cholesky(gram + jnp.diag(diagonal + margin)))

    @classmethod
    def _of_lower(cls, lower: jax.Array) -> Self:
        return cls(solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True))

    def whiten(self, b: jax.Array) -> jax.Array:
        """Return `L⁻¹ b`."""
        return self.inverse @ b if b.ndim == 1 else product(self.inverse, b)

    def solve(self, b: jax.Array) -> jax.Array:
        """Return `(L Lᵀ)⁻¹ b`."""
        return self.whiten(b) @ self.inverse

    def energy(self, b: jax.Array) -> jax.Array:
        """Return `b · solve(b)`."""
        return jnp.sum(self.whiten(b) ** 2)

    def relative(self, matrix: jax.Array) -> jax.Array:
        """Return `L⁻¹ matrix L⁻ᵀ`."""
        return product(self.whiten(matrix), self.inverse.T)

    def times(self, middle: jax.Array) -> Self:
        """Factorise `L middle Lᵀ`. The factor is not finite unless that is positive definite."""
        n = len(middle)
        if n > routing.LARGEST_WITHOUT_LAPACK:
            lower = jnp.linalg.cholesky(middle)
            return type(self)(solve_triangular(lower, self.inverse, lower=True))

        def eliminate(i: jax.Array, rows: jax.Array) -> jax.Array:
            row = row_of(rows, i)
            row = row / jnp.sqrt(row_of(row, i))
            return _sweep(rows, i, row, row[:n])

        both = jnp.concatenate([middle, self.inverse], axis=1)
        return type(self)(jax.lax.fori_loop(0, n, eliminate, both)[:, n:])

    def plus(self, matrix: jax.Array) -> Self:
        """Factorise `L Lᵀ + matrix`. The factor is not finite unless that is positive definite."""
        return self.times(jnp.eye(len(matrix), dtype=matrix.dtype) + self.relative(matrix))

    def modified(self, matrix: jax.Array, share: jax.Array | float) -> "Modified":
        """Factorise `share L Lᵀ + matrix + E`, where `E ⪰ 0` is 0 unless the rest is indefinite.

        This is Gill and Murray's modified Cholesky factorisation, in the basis where `L Lᵀ` is the
        identity. So `E` is small in the directions in which `L Lᵀ` is small. `share` is 0 or 1.
        """
        n = len(matrix)
        index, identity = jnp.arange(n), jnp.eye(n, dtype=matrix.dtype)

        def eliminate(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            rows, left, direction = state
            i = jnp.argmax(jnp.where(left, jnp.sum(identity * rows[:, :n], axis=1), -jnp.inf))
            row, here = row_of(rows, i), index == i
            entry, left = row_of(row, i), left & ~here
            column = jnp.where(left, row[:n], 0)
            pivot = jnp.where(entry > 0, entry, share * jnp.maximum(-entry, 1))
            pivot = jnp.maximum(pivot, jnp.max(jnp.abs(column)))
            done = jnp.concatenate([jnp.where(here, pivot, column), row[n:]])
            done *= jnp.where(pivot > 0, jax.lax.rsqrt(pivot), 0)
            rows = jnp.where(here[:, None], done, rows - (left * done[:n])[:, None] * done)
            return rows, left, jnp.where(entry < 0, row[n:] * jax.lax.rsqrt(-entry), direction)

        rows = jnp.concatenate([share * identity + self.relative(matrix), self.inverse], axis=1)
        start = rows, jnp.ones(n, bool), jnp.zeros(n, matrix.dtype)
        rows, _, direction = jax.lax.fori_loop(0, n, eliminate, varying(start))
        return Modified(type(self)(rows[:, n:]), rows[:, :n].T, direction)

    def plus_modified(self, matrix: jax.Array, wanted: jax.Array) -> tuple["Factor", jax.Array]:
        """Return the `factor` and `direction` of `modified(matrix, 1)`.

        If `wanted` is false, return this factor unchanged and a zero direction.
        """
        factor, direction = self, jnp.zeros(len(matrix), matrix.dtype)
        if len(matrix) > routing.LARGEST_WITHOUT_LAPACK:
            # Try LAPACK's plain Cholesky first. It is far faster, and enough if the sum is
            # definite.
            factor = when(wanted, lambda factor: factor.plus(matrix), factor)
            wanted &= ~factor.is_finite
        return when(wanted, lambda _: self.modified(matrix, 1.0)[::2], (factor, direction))

    def unwhiten(self, b: jax.Array) -> jax.Array:
        """Return `L b`."""
        n = len(b)
        if n > routing.LARGEST_WITHOUT_LAPACK:
            return solve_triangular(self.inverse, b, lower=True)

        def substitute(i: jax.Array, rows: jax.Array) -> jax.Array:
            column = row_of(self.inverse.T, i)
            return _sweep(rows, i, row_of(rows, i) / row_of(column, i), column)

        solution: jax.Array = jax.lax.fori_loop(0, n, substitute, b)
        return solution

    @property
    def is_finite(self) -> jax.Array:
        """Whether the factorisation succeeded."""
        return jnp.all(jnp.isfinite(self.inverse))


def inverse_of(matrix: jax.Array) -> jax.Array:
    """Invert a symmetric matrix. The result is NaN unless that is positive definite."""
    n = len(matrix)
    if n > routing.LARGEST_WITHOUT_LAPACK:
        factor = Factor(jnp.eye(n, dtype=matrix.dtype)).times(matrix).inverse
        return factor.T @ factor

    def sweep(k: jax.Array, table: jax.Array) -> jax.Array:
        """Goodnight's sweep operator: Gauss-Jordan elimination in place."""
        here, row = jnp.arange(n) == k, row_of(table, k)
        line = jnp.where(here, -1, row) / jnp.sqrt(row_of(row, k))
        return jnp.where(here | here[:, None], 0, table) - line[:, None] * line

    def in_a_loop(matrix: jax.Array) -> jax.Array:
        return jnp.asarray(jax.lax.fori_loop(0, n, sweep, matrix))

    def unrolled(matrix: jax.Array) -> jax.Array:
        return jnp.asarray(jax.lax.fori_loop(0, n, sweep, matrix, unroll=True))

    # Unroll only on an accelerator, which then fuses the sweeps. On a CPU, the fused code would
    # recompute the earlier sweeps for each entry.
    if n > routing.LARGEST_UNROLLED:
        return -in_a_loop(matrix)
    return -jnp.asarray(jax.lax.platform_dependent(matrix, cpu=in_a_loop, default=unrolled))


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """Return a square `R` with `Rᵀ R = Aᵀ A`, in NumPy: by Cholesky if accurate, else by QR."""
    n, wide = matrix.shape[1], matrix.astype(float, copy=False)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        gram = wide.T @ wide
        upper = np.linalg.cholesky(gram).T
        inflation = np.sum(np.linalg.inv(upper) ** 2, axis=1) * np.diagonal(gram)
        if np.all(inflation < _MOST_INFLATION) and np.all(np.diagonal(gram) > 1e-290):
            return upper.astype(matrix.dtype)
    rows = np.asarray(np.linalg.qr(wide, mode="r"))
    with np.errstate(over="ignore"):
        return np.pad(rows, [(0, n - len(rows)), (0, 0)]).astype(matrix.dtype)


def products_of_rows(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a bᵀ`.

    For small matrices, use one matrix-vector product for each row of `b`. Under `vmap` that takes
    half the time.
    """
    small = isinstance(a.size, int) and a.size < routing.FEWEST_ENTRIES_FOR_LIBRARY
    if len(b) > routing.LARGEST_WITHOUT_LAPACK or not small:
        return _gram(a) if a is b else a @ b.T
    return jnp.stack([a @ row for row in b], axis=1)


class Modified(NamedTuple):
    """A modified Cholesky factorisation.

    Attributes:
        factor: Solves systems with the modified matrix, if that is definite. Its `inverse` is not
            triangular, because of pivoting.
        root: `S`, for which the modified matrix is `L S Sᵀ Lᵀ`.
        direction: A direction in which the unmodified matrix has a curvature of −1 or less, or 0 if
            none was found.
    """

    factor: Factor
    root: jax.Array
    direction: jax.Array


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return `a @ b`, without a library call if `a` has few rows or few columns."""
    if len(b) <= routing.LARGEST_UNROLLED:
        return sum_of_products(a[:, :, None], b[None], 1)
    if len(a) <= routing.LARGEST_WITHOUT_LAPACK:
        return jnp.sum(a[:, None, :] * b.T, axis=2)
    return a @ b


def _gram(columns: jax.Array) -> jax.Array:
    if not is_tall(columns):
        return columns @ columns.T
    pairs = list(itertools.combinations_with_replacement(rows := list(columns), 2))
    places = np.zeros((len(rows), len(rows)), int)
    places[np.triu_indices(len(rows))] = np.arange(len(pairs))
    return jnp.stack(totals(*(a * b for a, b in pairs)))[np.maximum(places, places.T)]


def row_of(array: jax.Array, i: jax.Array, axis: int = 0) -> jax.Array:
    """Return `array[i]` along this axis, with `i` clipped to its range."""
    return jax.lax.dynamic_index_in_dim(array, i, axis, False, allow_negative_indices=False)


def _sweep(rows: jax.Array, i: jax.Array, row: jax.Array, multiples: jax.Array) -> jax.Array:
    """Put `row` in place `i`, and subtract multiples of it from the rows below."""
    index = jnp.arange(len(rows))
    multiples = jnp.where(index > i, multiples, 0)
    return jnp.where((index == i)[:, None], row, rows - multiples[:, None] * row)


def _orthonormal_rows(rows: jax.Array) -> jax.Array:
    """Apply modified Gram-Schmidt."""

    def project(i: jax.Array, rows: jax.Array) -> jax.Array:
        row = row_of(rows, i)
        products = rows @ row
        scale = jax.lax.rsqrt(row_of(products, i))
        return _sweep(rows, i, row * scale, products * scale)

    result: jax.Array = jax.lax.fori_loop(0, len(rows), project, rows)
    return result
