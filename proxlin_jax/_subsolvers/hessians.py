"""Generalised Hessians of `h` and `g`, and the convex part of a model's curvature."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.numerics import divide, epsilon, norm
from .._linalg.curvature import Curvature
from .._linalg.dense import Factor, product
from .._linalg.sparse import Sparse
from .._linalg.sparse_factor import Implicit, iterative, of_sparse
from .._runtime.control import select, when
from .._tracing.jaxprs import can_trace
from .model import Guess, Model

Gradient = Callable[[jax.Array], jax.Array]

# Treat a smooth `h` as kinked if its curvature is this many times the typical `‖w‖ / ‖c‖`.
_TIGHT = 300
_PROBES = 8


class Side(NamedTuple):
    """`h` or `g`, smoothed if need be, as a function of the step in its own argument.

    Attributes:
        gradient: The gradient.
        bound: A diagonal bound on the Hessian.
        is_diagonal: Whether the Hessian is diagonal.
        margin: See `softer`.
    """

    gradient: Gradient
    bound: jax.Array
    is_diagonal: bool
    margin: jax.Array | None = None

    @classmethod
    def of_h(cls, model: Model, w: jax.Array, t: jax.Array) -> Self:
        """Return the augmented Lagrangian of `h` about `w`, or `h` itself where `t` is 0."""
        h = model.h

        def exact(image: jax.Array) -> jax.Array:
            return h.gradient(model.c + image)

        def smoothed(image: jax.Array) -> jax.Array:
            return h.moreau(model.c, image + t * w, t)[1]

        if h.function._is_quadratic:
            return cls(exact, h.smoothness(), True)
        if not h.is_smooth:
            return cls(smoothed, 1 / t, h.is_diagonal)
        bound = h.smoothness() / (1 + t * h.smoothness())
        return cls(lambda y: jax.lax.cond(t[0] > 0, smoothed, exact, y), bound, h.is_diagonal)

    @classmethod
    def of_g(cls, model: Model, v: jax.Array, t: jax.Array, *, split: bool = False) -> Self:
        """Return `g` if it is smooth and not `split`, else its augmented Lagrangian about `v`."""
        g, scale = model.g, model.scale
        if g is None:
            return cls(jnp.zeros_like, jnp.zeros_like(scale), True)
        if g.is_smooth and not split:
            bound = g.smoothness() / scale / scale
            return cls(lambda u: g.gradient(model.x + u / scale) / scale, bound, g.is_diagonal)
        return cls(lambda u: model.g_moreau(u + t * v, t)[2], 1 / t, g.is_diagonal)

    def hessian_times(self, at: jax.Array, direction: jax.Array) -> jax.Array:
        """Multiply by the Hessian, or by its bound where a user's `prox` has no derivative."""

        def product(at: jax.Array, direction: jax.Array) -> jax.Array:
            return jax.jvp(self.gradient, (at,), (direction,))[1]

        safe = self.bound * direction
        if not can_trace(product, at, direction):
            return safe
        exact = product(at, direction)
        return jnp.where(jnp.isfinite(exact), exact, safe)

    def diagonal(self, at: jax.Array) -> jax.Array:
        """Return the Hessian if it is diagonal, and otherwise its bound."""
        if not self.is_diagonal:
            return self.bound
        points = [at] if self.margin is None else [at - self.margin, at + self.margin]
        hessians = (self.hessian_times(point, jnp.ones_like(at)) for point in points)
        return jnp.maximum(functools.reduce(jnp.minimum, hessians), 0)

    def softer(self, margin: jax.Array) -> Self:
        """Return a copy whose `diagonal` is the smaller of the Hessians at `at ± margin`."""
        return self._replace(margin=margin)

    def row_norms(self, at: jax.Array) -> jax.Array:
        """Estimate the norm of each row of the Hessian, for use as a diagonal approximation."""
        if self.is_diagonal:
            return self.diagonal(at)
        probes = jax.random.normal(jax.random.key(0), (_PROBES, at.size), at.dtype)
        return norm(jax.vmap(lambda v: self.hessian_times(at, v))(probes), axis=0) / _PROBES**0.5

    def shortfall(self, at: jax.Array, basis: jax.Array) -> jax.Array:
        """Return `basis (diagonal − Hessian) basisᵀ`, for a Hessian that is not diagonal."""
        images = jax.vmap(lambda row: self.bound * row - self.hessian_times(at, row))(basis)
        return product(basis, images.T)


def factorize(
    model: Model, weights: jax.Array, diagonal: jax.Array, wanted: ArrayLike = True
) -> Factor | Implicit:
    """Factorise `Jᵀ diag(weights) J + diag(diagonal)`, with the curvature if it is sparse."""
    if isinstance(model.jacobian, Sparse):
        return of_sparse(model.jacobian, weights, diagonal, model.curvature, wanted=wanted)
    return Factor.of(model.columns * jnp.sqrt(weights), diagonal)


def with_curvature(factor: Factor | Implicit, model: Model, wanted: jax.Array) -> Factor | Implicit:
    """Add a dense curvature unless the sum is indefinite."""
    if model.curvature is None or not isinstance(factor, Factor):
        return factor
    matrix, active, *_ = model.curvature
    curved = when(active & wanted, lambda factor: factor.plus(matrix), factor)
    return select(curved.is_finite, curved, factor)


def newton_factor(
    model: Model, sides: tuple[Side, Side], u: jax.Array, image: jax.Array, damping: jax.Array
) -> Factor | Implicit:
    """Factorise `Jᵀ ∇²h J + ∇²g + damping I` at the step `u`, whose image is `J u`."""
    h, g = sides
    jacobian = model.jacobian
    if h.is_diagonal and g.is_diagonal:
        return factorize(model, h.diagonal(image), damping + g.diagonal(u))
    if isinstance(jacobian, Sparse):

        def newton_product(v: jax.Array) -> jax.Array:
            pull = jacobian.vjp(h.hessian_times(image, jacobian.jvp(v)))
            return pull + g.hessian_times(u, v) + damping * v + model.hvp(v)

        similar = of_sparse(jacobian, h.row_norms(image), damping + g.row_norms(u), model.curvature)
        return iterative(newton_product, similar)
    factor = factorize(model, h.diagonal(image), damping + g.diagonal(u))
    assert isinstance(factor, Factor)
    # So far `factor` has diagonal bounds in place of the Hessians. Subtract the excess in the basis
    # where that matrix is the identity, so that its ill conditioning does not affect the result.
    identity = jnp.eye(u.size, dtype=u.dtype)
    middle = identity * (1 + 16 * u.size * epsilon(u))
    if not h.is_diagonal:
        middle -= h.shortfall(image, factor.whiten(model.columns))
    if not g.is_diagonal:
        middle -= g.shortfall(u, factor.whiten(identity))
    exact = factor.times(middle)
    return select(exact.is_finite, exact, factor)


def natural_steps(model: Model, step_norm: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return proximal step sizes `t` for `h` and `g` that make `t w` about as large as the point.

    Here `w` is a typical subgradient. The steps for a smooth `h` are 0, unless it bends so sharply
    that it acts like a kink.
    """
    w_size, c_size = model.typical
    t = jnp.maximum(c_size, step_norm) / w_size
    weights = model.h.weights()
    shape = divide(1.0, weights, 1 / jnp.max(weights, initial=1e-9)) ** 2
    # For a smooth `h`, ignore `step_norm`. An ill-conditioned problem takes long steps that barely
    # move `c`, and they would make `h` look sharper than it is.
    h_steps = model.h.tie(shape * (c_size / w_size if model.h.is_smooth else t))
    if model.h.is_smooth:
        tight = jnp.max(h_steps * model.h.smoothness()) > _TIGHT
        h_steps = jnp.where(tight & (not model.h.function._is_quadratic), h_steps, 0)
    hessian = 1 / t + model.damping
    if model.curvature is not None:
        hessian += jnp.abs(model.curvature.diagonal())
    return h_steps, model.g_steps(1 / hessian)


def convexify(model: Model, guess: Guess, examining: jax.Array, *, keep_if_definite: bool) -> Model:
    """Drop the negative part of the curvature `H`, in the metric of the model's own Hessian.

    That metric is stiff across active kinks and bounds. So the change leaves `H` intact along
    them, which is what fast local convergence needs, and leaves a convex `H` alone.

    With `keep_if_definite`, `H` stays whole if the model is convex near the guess. A sparse `H`
    always stays whole, and its factorisation reports whether the model is convex.
    """
    if model.curvature is None or model.curvature.pattern is not None:
        return model

    def update(curvature: Curvature) -> Curvature:
        matrix = curvature.matrix
        h_steps, g_steps = natural_steps(model, guess.step_norm)
        sides = Side.of_h(model, guess.w, h_steps), Side.of_g(model, guess.v, g_steps)
        size = jnp.max(jnp.abs(matrix))
        # A kink or bound whose multiplier is 0 blocks movement to one side only. So when looking
        # for negative curvature, treat it as inactive.
        margin = jnp.where(examining, epsilon(size) ** (1 / 3) * model.typical[1], 0)
        sides = sides[0].softer(divide(margin, model.h.weights())), sides[1].softer(margin)
        at = jnp.zeros_like(model.x), jnp.zeros_like(model.c)
        factor = newton_factor(model, sides, *at, model.damping + size * epsilon(size) ** 0.5)
        assert isinstance(factor, Factor)
        _, root, direction = factor.modified(matrix, examining.astype(size.dtype))
        root = factor.unwhiten(root)
        convex = product(root, root.T)
        if keep_if_definite:
            convex = jnp.where(factor.plus(matrix).is_finite, matrix, convex)
        return curvature._replace(matrix=convex, prepared=root, direction=direction)

    unchanged = model.curvature._replace(
        prepared=model.curvature.matrix, direction=jnp.zeros_like(model.x)
    )
    return dataclasses.replace(model, curvature=when(unchanged.active, update, unchanged))
