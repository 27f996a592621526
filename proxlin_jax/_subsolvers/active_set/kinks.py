"""A piecewise linear model as a list of kinks, scaled so that its numbers are of order 1."""

import jax
import jax.numpy as jnp

from ..._core.counts import tally
from ..._core.numerics import divide, epsilon, fold
from ..._functions.plq import PLQ
from ..model import Model, Step

# `max(y)` is the least τ with y − τ ≤ 0. Each of those inequalities is replaced by an exact
# penalty, whose weight is this multiple of the largest value that its multiplier can take.
_PENALTY = 1.5


class Kinks:
    """Minimise `ξᵀ B ξ / 2 + cost·ξ + Σ max(lower r, upper r)`, where `r = offset + A ξ`.

    The unknowns `ξ` are the step followed by the auxiliary unknowns of `h`. The terms of `h` come
    first, and then those of `g`. Only a term of `g` can have an infinite `lower` or `upper`, which
    makes it a constraint, and `ξ = 0` satisfies all of those.

    Attributes:
        columns: `Aᵀ`. The moduli in each row of `A` add up to at most 1.
        hessian: `B`, which is positive definite.
        resting: For each unknown, the kink of `g` on which it starts, or −1.
    """

    def __init__(self, model: Model, step_norm: jax.Array) -> None:
        self._model, n, eps = model, model.x.size, epsilon(model.x)
        self._w_size, c_size = model.typical
        self._length = 1 / (1 / jnp.maximum(c_size, step_norm) + model.damping / self._w_size)
        self._h = h = _with_penalties(model.h.plq(), self._w_size)
        self._g = g = None if model.g is None else model.g.plq()
        layers, k = len(h.shift), h.cost.size

        repeated = jnp.broadcast_to(model.columns[:, None], (n, *h.shift.shape))
        columns = jnp.concatenate([repeated, -h.coupling]).reshape(n + k, layers * model.c.size)
        parts = [(columns, *(a.ravel() for a in (_below_maxima(h, model.c), h.lower, h.upper)))]
        self.resting = jnp.full(n + k, -1, jnp.int32)
        if g is not None:
            unit = jnp.tile(jnp.eye(n + k, n, dtype=columns.dtype), len(g.shift))
            offset = (model.x - g.shift) * model.scale
            limits = (limit.ravel() for limit in (g.lower / model.scale, g.upper / model.scale))
            parts.append((unit, offset.ravel(), *limits))
            self.resting = jnp.concatenate([_resting(g, offset, h.shift.size), self.resting[n:]])
        columns, offset, lower, upper = (jnp.concatenate(a, -1) for a in zip(*parts, strict=True))

        offset = offset / self._length
        norms = fold(jnp.abs(columns)) + eps**2 * jnp.abs(offset)
        norms = jnp.where(norms > 0, norms, 1)
        shrink, self._weights = 1 / norms, norms / self._w_size
        self.columns, self.offset = columns * shrink, offset * shrink
        self.lower, self.upper = lower * self._weights, upper * self._weights
        self.cost = jnp.concatenate([jnp.zeros_like(model.x), h.cost])

        unit = self._length / self._w_size
        matrix = jnp.zeros((n, n), unit.dtype)
        if model.curvature is not None:
            matrix = unit * model.curvature.matrix
        # Add margins of the size of rounding errors, so that rounding cannot make `B` indefinite.
        diagonal = unit * model.damping + 2 * n * eps * jnp.diagonal(matrix)
        self.hessian = jnp.pad(matrix, (0, k)) + jnp.diag(jnp.pad(diagonal, (0, k)) + eps**2)

    def step(self, unknowns: jax.Array, w: jax.Array, active: jax.Array) -> Step:
        """Return the step, with a dual point that is feasible and a gap that is computed afresh.

        The gap is therefore a valid certificate even if the arguments are not optimal.
        """
        model, h, g = self._model, self._h, self._g
        w = divide(jnp.clip(w, self.lower, self.upper), self._weights)
        u = self._length * unknowns[: model.x.size]
        z, v, gap = model.x + u / model.scale, jnp.zeros_like(u), jnp.zeros((), u.dtype)
        if model.g is not None and g is not None:
            g_part, on_kinks = (a[h.shift.size :].reshape(g.shift.shape) for a in (w, active))
            free = z
            for kinks, on in zip(g.shift, on_kinks, strict=True):
                z = jnp.where(on, kinks, z)
            z, v = model.g.project(z), fold(g_part)
            u = jnp.where((z == free) & ~jnp.any(on_kinks, 0), u, (z - model.x) * model.scale)
            gap = _gap(g, z - g.shift, g_part * model.scale)

        image, h_part = model.jacobian.jvp(u), w[: h.shift.size].reshape(h.shift.shape)
        solved = jnp.asarray(True)
        for coupling, cost in zip(h.coupling, h.cost, strict=True):
            # The multipliers of a maximum must add up to its cost.
            total = jnp.sum(coupling * h_part)
            h_part *= jnp.where(coupling != 0, divide(cost * self._w_size, total, 1), 1)
            solved &= (total > 0) | (cost == 0)
        gap += _gap(h, _below_maxima(h, model.c + image), h_part)
        gap = jnp.where(solved, gap, jnp.inf)
        w = fold(h_part)
        operations = tally(jvp=1, vjp=1, prox_g=g is not None)
        return Step(z, u, image, w, v, gap, model.residual(u, w, v), solved, operations)


def _with_penalties(h: PLQ, w_size: jax.Array) -> PLQ:
    """Rescale each auxiliary unknown, and replace its inequalities by exact penalties.

    Its cost becomes `w_size`, which is 1 in the units of `Kinks`.
    """
    if not h.cost.size:
        return h
    coupling = h.coupling * divide(w_size, h.cost)[:, None, None]
    most = divide(_PENALTY * w_size, fold(jnp.abs(coupling)))
    lower, upper = (jnp.where(jnp.isinf(a), jnp.sign(a) * most, a) for a in (h.lower, h.upper))
    cost = jnp.any(coupling != 0, axis=(1, 2)).astype(most.dtype)
    return h._replace(lower=lower, upper=upper, coupling=coupling, cost=cost)


def _below_maxima(h: PLQ, y: jax.Array) -> jax.Array:
    """Return the residuals of the terms at `y`, with each auxiliary unknown set to its maximum."""
    r = y - h.shift
    for coupling in h.coupling:
        heights = jnp.where(coupling != 0, r / coupling, -jnp.inf)
        r = jnp.where(coupling != 0, coupling * (heights - jnp.max(heights)), r)
    return r


def _resting(g: PLQ, offset: jax.Array, first: int) -> jax.Array:
    """For each unknown, return the index of a kink of `g` that it lies on, or −1.

    Among several, prefer an equation to a bound, and a bound to a kink with finite slopes.
    """
    layers, n = offset.shape
    sharpness = jnp.isinf(g.lower).astype(jnp.int32) + jnp.isinf(g.upper)
    sharpness = jnp.where((offset == 0) & (g.lower < g.upper), sharpness, -1)
    index = first + jnp.arange(layers * n, dtype=jnp.int32).reshape(layers, n)
    return jnp.max(jnp.where((sharpness >= 0) & (sharpness == sharpness.max(0)), index, -1), 0)


def _gap(form: PLQ, r: jax.Array, w: jax.Array) -> jax.Array:
    """Return `Σ max(lower r, upper r) − w r`."""
    best = jnp.where(r > 0, form.upper, jnp.where(r < 0, form.lower, w))
    return jnp.sum(jnp.abs((best - w) * r))
