"""A model with piecewise linear-quadratic `h` and `g`, written as one quadratic program."""

import copy
import dataclasses

import jax
import jax.numpy as jnp

from .._core import routing
from .._core.counts import tally
from .._core.numerics import divide, epsilon, magnitude
from .._functions.plq import PLQ
from .._linalg.dense import Factor
from .._linalg.sparse import Sparse
from .._linalg.sparse_factor import Implicit, bordered, of_sparse
from .._runtime.control import select
from .model import Model, Step


class Program:
    """Minimise `ξᵀ B ξ / 2 + cost·ξ + Σ max {w r − smoothing w² / 2 : lower ≤ w ≤ upper}`.

    The unknowns `ξ` are the step `u` and then the auxiliary unknowns of `h`. The residuals
    `r = offset + A ξ` run over the terms of `h` and then those of `g`, which has no coupling.

    Attributes:
        limits: `lower` and `upper` for each term.
        limited: Which limits get a barrier: the finite ones with `lower < upper`.
        spread: The size of a typical move in each residual.
        mu: The size of a typical term.
        terms: The number of terms.
    """

    def __init__(self, model: Model, step_norm: jax.Array) -> None:
        self._model, self._n = model, model.x.size
        self._h = h = model.h.plq()
        self._g = g = _scaled_plq(model)
        w_size, c_size = model.typical
        c_size = jnp.maximum(c_size, step_norm)
        m = model.h.count

        # The auxiliary unknowns start where their inequalities just hold.
        h_offset = model.c - h.shift
        heights = jnp.where(h.coupling != 0, divide(h_offset, h.coupling), -jnp.inf)
        start = jnp.nan_to_num(jnp.max(heights, axis=(1, 2)), neginf=0)
        self.offset = _join(h_offset - self._coupled(start), -g.shift)
        self.origin = jnp.zeros(self._n + h.cost.size, model.x.dtype)
        self.smoothing = _join(h.smoothing, g.smoothing)
        self.limits = jnp.stack([_join(h.lower, g.lower), _join(h.upper, g.upper)])
        self.limited = jnp.isfinite(self.limits) & (self.limits[0] < self.limits[1])

        h_spread = divide(c_size / m**0.5, model.h.weights(), c_size)
        self.spread = _join(h_spread + 0 * h.shift, c_size + 0 * g.shift)
        g_size = 0.0 if model.g is None else jnp.abs(model.g.value_inside(model.x))
        self.mu = (w_size * c_size + g_size) / m
        self.terms = m * len(h.shift) + g.shift.size

    def damped(self, extra: jax.Array | None) -> "Program":
        """Return the program with this added to the diagonal of `B`, for each entry of `u`."""
        if extra is None:
            return self
        program = copy.copy(self)
        program._model = dataclasses.replace(self._model, damping=self._model.damping + extra)
        return program

    def apply(self, unknowns: jax.Array) -> jax.Array:
        """Return `A ξ`."""
        u, auxiliary = jnp.split(unknowns, [self._n])
        h_part = self._model.jacobian.jvp(u) - self._coupled(auxiliary)
        return _join(h_part, jnp.broadcast_to(u, self._g.shift.shape))

    def gradient(self, unknowns: jax.Array, w: jax.Array) -> jax.Array:
        """Return `B ξ + cost + Aᵀ w`."""
        h_part, g_part = self._parts(w)
        pull = self._model.residual(unknowns[: self._n], h_part.sum(0), g_part.sum(0))
        return _join(pull, self._h.cost - jnp.sum(self._h.coupling * h_part, axis=(1, 2)))

    def factor(self, weights: jax.Array) -> Factor | Implicit:
        """Factorise `B + Aᵀ diag(weights) A`."""
        model, (h_part, g_part) = self._model, self._parts(weights)
        auxiliaries = self._h.cost.size
        if isinstance(model.jacobian, Sparse):
            diagonal = model.damping + g_part.sum(0)
            if auxiliaries:
                return bordered(
                    model.jacobian, h_part, diagonal, -self._h.coupling, model.curvature
                )
            return of_sparse(model.jacobian, h_part.sum(0), diagonal, model.curvature, stiff=True)
        if auxiliaries:
            repeated = jnp.broadcast_to(model.columns[:, None], (self._n, *h_part.shape))
            columns = jnp.concatenate([repeated, -self._h.coupling]) * jnp.sqrt(h_part)
            columns = columns.reshape(self.origin.size, -1)
        else:
            columns = model.columns * jnp.sqrt(h_part.sum(0))
        # The auxiliary unknowns are undamped, but the factorisation needs a positive diagonal.
        slight = (epsilon(columns) * magnitude(columns[self._n :], axis=1)) ** 2
        diagonal = _join(model.damping + g_part.sum(0), jnp.where(slight > 0, slight, 1))
        if model.curvature is not None and model.curvature.prepared is not None:
            root = jnp.pad(model.curvature.prepared, [(0, auxiliaries), (0, 0)])
            columns = jnp.concatenate([columns, root], axis=1)
        accurate = self._n <= routing.MOST_UNKNOWNS_FOR_QR or columns.dtype == jnp.float32
        return (Factor.of if accurate else Factor.of_gram)(columns, diagonal)

    def decrease(self, unknowns: jax.Array) -> jax.Array:
        """Estimate the model's decrease, ignoring that the point may be slightly infeasible."""
        u = unknowns[: self._n]
        return self._model.decrease(self._model.feasible(u), u, self._model.jacobian.jvp(u))

    def step(self, unknowns: jax.Array, w: jax.Array, gap: jax.Array) -> Step:
        """Turn an interior point into a step that lies exactly on the active kinks of `g`."""
        model, u = self._model, unknowns[: self._n]
        h_part, g_part = self._parts(w)
        w, v = h_part.sum(0), g_part.sum(0)
        z, image, operations = self._model.feasible(u), model.jacobian.jvp(u), tally(jvp=1, vjp=1)
        if model.g is not None:
            expected = model.decrease(z, u, image)

            def visit(z: jax.Array) -> tuple[jax.Array, ...]:
                exact = z == model.x + u / model.scale
                step = jnp.where(exact, u, (z - model.x) * model.scale)
                image = model.jacobian.jvp(step)
                return z, step, image, expected - model.decrease(z, step, image)

            # A kink is active if its multiplier outweighs the distance to it.
            w_size, c_size = model.typical
            g, kinks = self._g, model.g.plq().shift
            moved = g_part + (u - g.shift) * w_size / c_size
            active = (g.smoothing == 0) & (g.lower < moved) & (moved < g.upper)
            on_kinks = z
            for layer in range(len(kinks)):
                on_kinks = jnp.where(active[layer], kinks[layer], on_kinks)
            snapped, plain = visit(model.g.project(on_kinks)), visit(z)
            rounding = 4 * epsilon(z) * w_size * (magnitude(model.x * model.scale) + c_size)
            harmless = snapped[-1] <= jnp.maximum(plain[-1], 2 * gap + rounding)
            z, u, image, loss = select(harmless, snapped, plain)
            gap, operations = gap + jnp.maximum(loss, 0), operations + tally(jvp=2, prox_g=2)
        return Step(z, u, image, w, v, gap, model.residual(u, w, v), jnp.asarray(True), operations)

    def _coupled(self, auxiliary: jax.Array) -> jax.Array:
        return jnp.sum(auxiliary[:, None, None] * self._h.coupling, axis=0)

    def _parts(self, terms: jax.Array) -> tuple[jax.Array, jax.Array]:
        h_part, g_part = jnp.split(terms, [self._h.shift.size])
        return h_part.reshape(self._h.shift.shape), g_part.reshape(self._g.shift.shape)


def _scaled_plq(model: Model) -> PLQ:
    """Return the pieces of `g` as a function of the step `u`."""
    if model.g is None:
        return jax.tree.map(lambda array: array[:0], PLQ.layer(model.x, 0, 0))
    g, scale = model.g.plq(), model.scale
    return g._replace(
        shift=(g.shift - model.x) * scale,
        lower=g.lower / scale,
        upper=g.upper / scale,
        smoothing=g.smoothing * scale * scale,
    )


def _join(*arrays: jax.Array) -> jax.Array:
    return jnp.concatenate([array.ravel() for array in arrays])
