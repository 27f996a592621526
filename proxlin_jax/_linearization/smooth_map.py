"""The map `c` between real vectors, differentiated in whichever modes it supports."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import routing
from .._core.counts import tally
from .._core.numerics import divide, epsilon
from .._linalg.jacobians import Dense, Matrix, Products
from .._linalg.pattern import Pattern
from .._linalg.sparse import Sparse
from .._runtime.control import when
from .._tracing.fusion import stored
from .._tracing.jaxprs import can_trace, hoist, linearize, value_and_derivative
from .._tracing.short_sums import with_short_sums_written_out
from .ends import by_ends
from .gathers import by_reverse_mode
from .grey_box import calls_grey_box

Map = Callable[[jax.Array], jax.Array]


class SmoothMap:
    """A function from `n` numbers to `m`.

    A `custom_vjp` has no forward mode and a `while_loop` no reverse mode, so each derivative is
    built from the first mode that traces. `plain` is the function without the guards against
    `0 * inf` in its derivatives.
    """

    def __init__(
        self,
        function: Map,
        x: Any,
        y: Any,
        pattern: Pattern | None = None,
        plain: Map | None = None,
    ) -> None:
        self._function, self._x, self._y, self.pattern = function, x, y, pattern
        self._plain = function if plain is None else plain

    def __call__(self, x: jax.Array) -> jax.Array:
        """Return `c(x)`."""
        return self._function(x)

    def times(self, factor: jax.Array) -> "SmoothMap":
        """Return the map `factor * c`."""
        return SmoothMap(lambda x: factor * self._function(x), self._x, self._y, self.pattern)

    @functools.cached_property
    def _has_forward(self) -> bool:
        return can_trace(lambda x: jax.jvp(self._function, (x,), (x,)), self._x)

    @functools.cached_property
    def _has_reverse(self) -> bool:
        return can_trace(lambda x, w: jax.vjp(self._function, x)[1](w), self._x, self._y)

    @functools.cached_property
    def is_grey(self) -> bool:
        """Whether `c` calls a `GreyBox`, which is costly at a new point and cached at old ones."""
        return calls_grey_box(jax.make_jaxpr(self._function)(self._x).jaxpr)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape `(m, n)` of the Jacobian."""
        return self._y.size, self._x.size

    @property
    def has_products(self) -> bool:
        """Whether both `J v` and `Jᵀ w` are available without forming `J`."""
        return self._has_reverse and (self._has_forward or self._has_transposed)

    @functools.cached_property
    def _has_transposed(self) -> bool:
        return can_trace(lambda x: self.products(x).jvp(x), self._x)

    def products(self, x: jax.Array) -> Products:
        """Linearise at `x`, at the cost of one evaluation."""
        if self._has_forward:
            jvp = jax.linearize(self._function, x)[1]
            transposed = jax.linear_transpose(jvp, self._x)
            return Products(jvp, lambda w: transposed(w)[0])
        pullback = jax.vjp(self._function, x)[1]
        return Products(linearize(self._function, x), lambda w: pullback(w)[0])

    def pull(self, x: jax.Array, w: jax.Array) -> jax.Array:
        """Return `∇c(x)ᵀ w`."""
        if self._has_reverse:
            return jax.vjp(self._function, x)[1](w)[0]
        return self.dense(x)[1].vjp(w)

    def hessian_products(self, x: jax.Array, w: jax.Array) -> Map:
        """Return the product with the Hessian of `w·c` at `x`, at the cost of one evaluation."""
        return linearize(lambda x: self.pull(x, w), x)

    @functools.cached_property
    def has_hessian_products(self) -> bool:
        """Whether JAX can compute `hessian_products`."""
        if self.is_grey:
            return False
        return can_trace(lambda x, w: self.hessian_products(x, w)(x), self._x, self._y)

    def matrix(self, x: jax.Array) -> tuple[jax.Array, Matrix, jax.Array]:
        """Like `dense`, but with a sparse Jacobian if there is a pattern."""
        if self.pattern is None:
            return self.dense(x)
        y, jvp = value_and_derivative(self._function, x)
        return y, *_by_colours(jvp, x, self.pattern)

    def quick_matrix(self, x: jax.Array) -> tuple[jax.Array, Matrix, jax.Array]:
        """Like `matrix`, but try a cheaper computation first.

        That computation has no guards, and may use reverse mode, in which a NaN passes through the
        unused branch of a `where`. If its Jacobian is not finite, fall back on `matrix`.
        """
        jacobian: Matrix
        guarded, reverse = self._plain is not self._function, None
        if (pattern := self.pattern) is None:
            plain = SmoothMap(self._plain, self._x, self._y) if guarded else self
            y, jacobian, operations = plain.quick_dense(x)
        else:
            y, jvp = value_and_derivative(self._plain, x)
            large = pattern.colour_count * y.size > routing.MOST_PRODUCT_ENTRIES
            reverse = by_reverse_mode(jvp, x, y, pattern) if large else None
            quick = reverse or (by_ends(jvp, x, pattern) if large else None)
            jacobian, operations = quick or _by_colours(jvp, x, pattern)
        if not (guarded or reverse):
            return y, jacobian, operations
        zero = sum(jnp.sum(jnp.sum(0 * part, -1)) for part in jax.tree.leaves(jacobian))
        spoilt = jnp.isfinite(jnp.sum(0 * y)) & ~jnp.isfinite(zero)
        jacobian, more = when(spoilt, lambda _: self.matrix(x)[1:], (jacobian, tally()))
        return y, jacobian, operations + more

    def fits_pattern(self, x: jax.Array, jacobian: Matrix, norms: jax.Array) -> jax.Array:
        """Check a sparse Jacobian at `x` against the true `J v`, for one pseudo-random `v`."""
        v = np.random.default_rng(0).normal(size=x.size).astype(x.dtype) * divide(1.0, norms, 1.0)
        error = jnp.abs(linearize(self._function, x)(v) - jacobian.jvp(v))
        return ~jnp.any(error > epsilon(x) ** 0.25 * jnp.max(jacobian.terms(v)))

    def dense(self, x: jax.Array) -> tuple[jax.Array, Dense, jax.Array]:
        """Return `c(x)`, the Jacobian there, and a tally of the operations."""
        m, n = self.shape
        reverse = (n > m or not self._has_forward) and self._has_reverse
        differentiate = jax.jacrev if reverse else jax.jacfwd
        matrix, y = differentiate(lambda x: (self._function(x),) * 2, has_aux=True)(x)
        return y, Dense.of(matrix.T), tally(c=1, vjp=m) if reverse else tally(c=1, jvp=n)

    def quick_dense(self, x: jax.Array) -> tuple[jax.Array, Dense, jax.Array]:
        """Like `dense`, but faster for a large Jacobian. The result cannot be differentiated."""
        m, n = self.shape
        large = isinstance(m, int) and m >= n and m * n >= routing.FEWEST_FUSED_ENTRIES
        if not (large and self._has_forward) or self.is_grey:
            return self.dense(x)

        def linearized(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            y, jvp = jax.linearize(self._function, x)
            jvp, seeds = with_short_sums_written_out(jvp, x), jnp.eye(n, dtype=x.dtype)
            at_once = n <= routing.MOST_COLUMNS_AT_ONCE
            return y, jax.vmap(jvp)(seeds) if at_once else jax.lax.map(jvp, seeds)

        y, columns = with_short_sums_written_out(linearized, x)(x)
        return y, Dense.of(columns), tally(c=1, jvp=n)

    def blank_matrix(self) -> Matrix:
        """Return zeros in the form that `matrix` gives."""
        if self.pattern is None:
            return Dense(jnp.zeros(self.shape[::-1], self._x.dtype))
        return Sparse.zeros(self.pattern, self._x.dtype)

    @property
    def has_hessian(self) -> bool:
        """Whether JAX can compute the `hessian`."""
        return self.hessian is not None

    @property
    def hessian_shape(self) -> tuple[int, ...]:
        """The shape of what `hessian` returns."""
        pattern = self.hessian_pattern
        return (self._x.size, self._x.size) if pattern is None else (pattern.matrix.nnz,)

    @property
    def hessian_pattern(self) -> Pattern | None:
        """The pattern of a sparse `hessian`."""
        return self.pattern and self.pattern.hessian

    @property
    def hessian_cost(self) -> int:
        """The number of Hessian-vector products that a `hessian` takes."""
        pattern = self.hessian_pattern
        return self._x.size if pattern is None else pattern.colour_count + pattern.long.size

    @functools.cached_property
    def hessian(self) -> Callable[[jax.Array, jax.Array], jax.Array] | None:
        """The function from `(x, w)` to the Hessian of `w·c`, or None if JAX cannot compute it.

        Its result is the `matrix` of a `Curvature`: dense, or the entries of `hessian_pattern`.
        """

        def weighted(x: jax.Array, w: jax.Array) -> jax.Array:
            return jnp.sum(w * self._function(x))

        if self.pattern is not None:
            if (pattern := self.hessian_pattern) is None:
                return None

            @jax.jit
            def entries(x: jax.Array, w: jax.Array) -> jax.Array:
                gradient = functools.partial(jax.grad(weighted), w=w)
                return pattern.listed(*_compressed(linearize(gradient, x), x, pattern))

            return entries if can_trace(entries, self._x, self._y) else None
        m, n = self.shape
        large = isinstance(m, int) and m * n > routing.MOST_PRODUCT_ENTRIES
        modes: list[tuple[Any, Any]] = [
            (_in_turn if large else jax.jacfwd, jax.grad),
            (jax.jacrev, jax.grad),
            (jax.jacfwd, jax.jacfwd),
        ]
        candidates = (jax.jit(outer(inner(weighted))) for outer, inner in modes)
        return next((c for c in candidates if can_trace(c, self._x, self._y)), None)


def _in_turn(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Like `jax.jacfwd` for a symmetric Jacobian, but with one column's arrays at a time."""

    def matrix(x: jax.Array, w: jax.Array) -> jax.Array:
        jvp = jax.linearize(lambda x: function(x, w), x)[1]
        return jnp.asarray(jax.lax.map(jvp, jnp.eye(x.size, dtype=x.dtype)))

    return matrix


def _by_colours(jvp: Map, x: jax.Array, pattern: Pattern) -> tuple[Sparse, jax.Array]:
    products, long = _compressed(jvp, x, pattern)
    operations = tally(c=1, jvp=len(products), vjp=len(long))
    return Sparse(pattern.packed(products), long, pattern), operations


def _compressed(jvp: Map, x: jax.Array, pattern: Pattern) -> tuple[jax.Array, jax.Array]:
    """Return `J s` for the seed `s` of each colour, and the rows `pattern.long` of `J`."""
    seeds, long, m = pattern.seeds(x.dtype), jnp.zeros((0, x.size), x.dtype), pattern.shape[0]
    if pattern.long.size:
        units = pattern.long[:, None] == jnp.arange(m)
        long = jax.vmap(jax.linear_transpose(jvp, x))(units.astype(x.dtype))[0]
    jvp = with_short_sums_written_out(jvp, x)
    if len(seeds) * m > routing.MOST_PRODUCT_ENTRIES:
        return jax.lax.map(jvp, seeds), long
    return _at_once(jvp, x, seeds), long


def _at_once(jvp: Map, x: jax.Array, seeds: jax.Array) -> jax.Array:
    """Apply a linear map to all seeds. XLA would recompute its sines and the like for each."""
    linear, captured = hoist(jvp, x)
    captured = [
        stored(a, fewest=2) if isinstance(a, jax.core.Tracer) and a.dtype.kind in "fc" else a
        for a in captured
    ]
    return jnp.asarray(jax.vmap(functools.partial(linear, captured))(seeds))
