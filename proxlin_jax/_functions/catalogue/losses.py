"""Losses and penalties."""

import dataclasses

import jax
import jax.numpy as jnp

from ..._core.numerics import norm
from ..._core.records import Requirement, positive
from ..._core.trees import PyTree, broadcast, is_complex, ravel, unravel
from ..base import Builtin
from ..entrywise import Entrywise, EntrywisePLQ, ScalarPLQ
from ..plq import PLQ, maximum
from .norms import LinfNorm
from .thresholds import level

_LOGISTIC_NEWTON_STEPS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Huber(EntrywisePLQ):
    """`Σ y² / (2 kappa)` where `|y| ≤ kappa`, and `|y| − kappa / 2` elsewhere."""

    kappa: PyTree = 1.0

    _is_coercive = True

    def _requirements(self) -> list[Requirement]:
        return [positive("kappa", self.kappa)]

    def _scalar_plq(self) -> ScalarPLQ:
        return ScalarPLQ(-1.0, 1.0, self.kappa)

    def _smoothness(self, y: PyTree) -> PyTree:
        return self._map(lambda f, _: 1 / f.kappa, y)


@dataclasses.dataclass(frozen=True, eq=False)
class Quantile(EntrywisePLQ):
    """`Σ max(q y, (q − 1) y)`. With `y = data − model`, the fit is the `q`-quantile."""

    q: PyTree = 0.5

    _is_polyhedral = True

    def _requirements(self) -> list[Requirement]:
        return [
            Requirement(
                "`q` must be between 0 and 1", lambda q: (q >= 0) & (q <= 1), (self.q,), True
            )
        ]

    def _scalar_plq(self) -> ScalarPLQ:
        return ScalarPLQ(self.q - 1, self.q)


@dataclasses.dataclass(frozen=True, eq=False)
class Hinge(EntrywisePLQ):
    """`Σ max(y, 0)`. For a classifier, pass `y = 1 − label * score`."""

    _is_polyhedral = True

    def _scalar_plq(self) -> ScalarPLQ:
        return ScalarPLQ(0.0, 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Logistic(Entrywise):
    """`Σ log(1 + exp(y))`. For a classifier, pass `y = −label * score`."""

    def _entry_value(self, y: jax.Array) -> jax.Array:
        return jax.nn.softplus(y)

    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        # Solve p + t sigmoid(p) = y by Newton's method. The symmetry (y, p) → (t − y, −p) reduces
        # it to p ≤ 0, where the left side is convex. Start from y − W(t eʸ), with Lambert's W,
        # which is the root if sigmoid is approximated by exp.
        flip = y > t / 2
        y = jnp.where(flip, t - y, y)
        rise = jax.nn.softplus(y + jnp.log(t))
        lambert = rise * (1 - jnp.log1p(rise) / (2 + rise))
        start = jnp.where(rise > 1, jnp.log(lambert / t), y - lambert)
        p = jax.lax.stop_gradient(jnp.minimum(start, 0))
        for _ in range(_LOGISTIC_NEWTON_STEPS):
            slope = jax.nn.sigmoid(p)
            p = p - (p + t * slope - y) / (1 + t * slope * (1 - slope))
        return jnp.where(flip, -p, p)

    def _lipschitz(self, y: PyTree) -> jax.Array:
        return jnp.asarray(ravel(y).size ** 0.5)

    def _smoothness(self, y: PyTree) -> PyTree | None:
        # As a function of the modulus it has a kink at 0.
        return None if is_complex(y) else 0.25

    def _gradient(self, y: PyTree) -> PyTree:
        return jax.tree.map(jax.nn.sigmoid, y)


@dataclasses.dataclass(frozen=True, eq=False)
class Max(Builtin):
    """`max(y)` over all entries. If any entry is complex, it is the largest modulus."""

    _is_polyhedral = True

    def _value(self, y: PyTree) -> jax.Array:
        return LinfNorm()(y) if is_complex(y) else jnp.max(ravel(y))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        if is_complex(y):
            return LinfNorm().prox(y, t)
        entries = ravel(y)
        cap = level(entries, t)
        return unravel(jnp.where(entries >= cap, cap, entries), y)

    def _lipschitz(self, y: PyTree) -> jax.Array:
        return jnp.asarray(1.0)

    def _plq(self, y: PyTree) -> PLQ:
        entries = ravel(y)
        return maximum(entries, jnp.ones_like(entries), absolute=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Linear(Entrywise):
    """`Σ weight * y`, or `Re Σ conj(weight) * y` on complex entries."""

    weight: PyTree = 1.0

    _is_quadratic = True
    _is_linear = True
    _is_polyhedral = True

    def _requirements(self) -> list[Requirement]:
        return [Requirement("`weight` must be finite", lambda w: abs(w) < jnp.inf, (self.weight,))]

    def _slope(self, y: jax.Array) -> jax.Array:
        return self.weight.astype(y.dtype) if jnp.iscomplexobj(y) else jnp.real(self.weight)

    def _entry_value(self, y: jax.Array) -> jax.Array:
        return jnp.real(jnp.conj(self.weight) * y)

    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        return y - t * self._slope(y)

    _leaf_value = _entry_value
    _leaf_prox = _entry_prox

    def _entry_plq(self, y: jax.Array) -> PLQ:
        return PLQ.layer(y, self._slope(y), self._slope(y))

    def _leaf_change(self, y: jax.Array, step: jax.Array) -> jax.Array:
        return self._entry_value(step)

    def _moreau(self, y: PyTree, shift: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
        return self._prox(jax.tree.map(jnp.add, y, shift), t), self._gradient(y)

    def _lipschitz(self, y: PyTree) -> jax.Array:
        return norm(ravel(self._weights(y)))

    def _weights(self, y: PyTree) -> PyTree:
        return jax.tree.map(jnp.abs, broadcast(self.weight, y, "weight"))

    def _smoothness(self, y: PyTree) -> PyTree:
        return 0.0

    def _gradient(self, y: PyTree) -> PyTree:
        return self._map(Linear._slope, y)
