"""Newton matrices of sparse Jacobians."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from .._core import routing
from .._core.numerics import epsilon, inner
from .._runtime.control import while_loop
from .conjugate_gradients import conjugate_gradients
from .curvature import Curvature
from .elimination.band import Band
from .elimination.base import Elimination, Parts
from .elimination.host import OnHost
from .elimination.network import Network
from .elimination.schur import Schur
from .elimination.structure import on_device
from .pattern import Pattern
from .sparse import Sparse

_MOST_ITERATIONS = 100
# `of_sparse` tries these in turn until its matrix is definite: a fraction of the Hessian `H`, and a
# `margin` against rounding, as in `Parts`.
MARGIN = 8
_SHARES, _MARGINS = (1, 0.5, 0, 0, 0), (MARGIN, MARGIN, MARGIN, 1e3, 1e5)
_FIRST_CONVEX = _SHARES.index(0)

_on_device = functools.lru_cache(maxsize=8)(on_device)
_on_host = functools.lru_cache(maxsize=4)(OnHost)


class Implicit(NamedTuple):
    """A matrix that offers only solves. They give NaN unless it is positive definite.

    `added` is what had to be added to its diagonal to make it so, where that is allowed.
    """

    solve: Callable[[jax.Array], jax.Array]
    added: jax.Array | None = None

    def energy(self, b: jax.Array) -> jax.Array:
        """Return `b · solve(b)`."""
        return jnp.abs(inner(b, self.solve(b)))


def elimination_for(pattern: Pattern, dtype: np.dtype, *, stiff: bool) -> Elimination:
    """Choose the factorisation. `stiff` says that the rows' weights span many decades.

    The normal equations of such a matrix, or of a long chain, are too ill-conditioned for float32.
    So in float32 they go to the host, which works in float64.
    """
    device = _on_device(pattern)
    if dtype == jnp.float64:
        return _network(pattern) or device or _on_host(pattern)
    return device if isinstance(device, Schur) and not stiff else _on_host(pattern)


@functools.lru_cache(maxsize=4)
def _network(pattern: Pattern) -> Network | None:
    """Return the general factorisation on the device, if it is predicted to be the quickest."""
    device = _on_device(pattern)
    if isinstance(device, Band):
        # `Network` would eliminate a chain one link at a time, and cannot modify negative pivots.
        return None
    host = routing.HOST_COST + routing.HOST_COST_EACH * pattern.shape[1]
    rival = host if device is None else device.cost
    return Network.within(pattern, min(rival, routing.LARGEST_NETWORK))


def is_drawn_out(pattern: Pattern) -> bool:
    """Tell whether the graph is like a chain or a mesh, and not a star that suits `Schur`.

    Its smoothest modes then have so little curvature that the usual damping would stop them moving.
    """
    return not isinstance(_on_device(pattern), Schur)


def of_sparse(
    jacobian: Sparse,
    weights: jax.Array,
    diagonal: jax.Array,
    curvature: Curvature | None = None,
    *,
    stiff: bool = False,
    wanted: ArrayLike = True,
) -> Implicit:
    """Return `Jᵀ diag(weights) J + diag(diagonal) + H`, with as much of `H` as leaves it definite.

    If `stiff`, as in an interior-point method, all of `H` is used. Should the matrix then be
    indefinite, a `Band` modifies its negative pivots, and any other factorisation fails.
    """
    elimination = elimination_for(jacobian.pattern, diagonal.dtype, stiff=stiff)
    rooted = jacobian.times(jnp.sqrt(weights))
    active = jnp.asarray(False) if curvature is None else curvature.active

    def factorize(k: jax.Array) -> tuple[Any, jax.Array]:
        share, margin = jnp.asarray([_SHARES, _MARGINS], diagonal.dtype)[:, k]
        hessian = None if curvature is None else share * curvature.matrix
        modify = active if stiff else None
        return elimination.factorize(Parts(rooted.values, diagonal, hessian, margin, modify))

    first = jnp.where(active, 0, _FIRST_CONVEX)
    last = jnp.where(active & stiff, 0, len(_SHARES) - 1)
    factor = first_definite(factorize, first, last, wanted)[0]
    added = elimination.added(factor) if stiff and curvature is not None else None
    return plus_rows(Implicit(functools.partial(elimination.solve, factor), added), rooted.long)


def first_definite(
    factorize: Callable[[jax.Array], tuple[Any, jax.Array]],
    first: jax.Array,
    last: jax.Array,
    wanted: ArrayLike = True,
) -> tuple[Any, jax.Array]:
    """Try the matrices from `first` to `last`. Return the first definite factor, and its number."""

    @jax.jit  # So that finding the factor's shape traces nothing twice.
    def attempt(k: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
        factor, definite = factorize(k)
        return factor, k, ~definite & (k < last)

    blank = jax.tree.map(jnp.zeros_like, attempt.eval_shape(first)[0])
    start = blank, first - 1, jnp.asarray(wanted)
    return while_loop(lambda end: end[2], lambda end: attempt(end[1] + 1), start)[:2]


def plus_rows(main: Implicit, rows: jax.Array) -> Implicit:
    """Return `main + rowsᵀ rows`, by the formula of Sherman, Morrison and Woodbury."""
    if not len(rows):
        return main
    followers = jax.vmap(main.solve)(rows)
    root = cho_factor(jnp.eye(len(rows), dtype=rows.dtype) + followers @ rows.T)

    def solve(b: jax.Array) -> jax.Array:
        # Subtract the rows' part of `b` before the solve. Otherwise a nearly singular `main` would
        # magnify the rounding error.
        multipliers = cho_solve(root, followers @ b)
        x = main.solve(b - multipliers @ rows)
        return x - cho_solve(root, rows @ x - multipliers) @ followers

    return Implicit(solve, main.added)


def iterative(product: Callable[[jax.Array], jax.Array], similar: Implicit) -> Implicit:
    """Return a matrix that is solved by conjugate gradients, with `similar` as preconditioner."""

    def solve(b: jax.Array) -> jax.Array:
        tolerance = epsilon(b) ** 0.4
        return conjugate_gradients(product, b, tolerance, _MOST_ITERATIONS, similar.solve)[0]

    return Implicit(solve)


def bordered(
    jacobian: Sparse,
    weights: jax.Array,
    diagonal: jax.Array,
    border: jax.Array,
    curvature: Curvature | None,
) -> Implicit:
    """Like `of_sparse`, for a few more unknowns that have the dense columns `border`.

    `weights` and each row of `border` have the shape `(layers, m)`, with the layers of a `PLQ`.
    """
    main = of_sparse(jacobian, weights.sum(0), diagonal, curvature, stiff=True)
    cross = jax.vmap(jacobian.vjp)(jnp.sum(border * weights, axis=1))
    followers = jax.vmap(main.solve)(cross)
    # Compute the Schur complement as a sum of squares, which avoids cancellation.
    left = border - jax.vmap(jacobian.jvp)(followers)[:, None]
    schur = jnp.einsum("apm,bpm->ab", left * weights, left) + (followers * diagonal) @ followers.T
    if curvature is not None:
        schur += jax.vmap(curvature.times)(followers) @ followers.T
    root = cho_factor(schur + jnp.diag(jnp.diagonal(schur) == 0).astype(schur.dtype))

    def solve(b: jax.Array) -> jax.Array:
        top, bottom = jnp.split(b, [diagonal.size])
        extra = cho_solve(root, bottom - followers @ top)
        return jnp.concatenate([main.solve(top) - extra @ followers, extra])

    return Implicit(solve, main.added)
