"""What the default method knows about `c` at its current point."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.numerics import divide, epsilon, inner, norm
from ..._linearization.jacobians import Dense, Jacobian
from ..._subsolvers.model import Curvature, Model
from ..problem import Composite

P = dict(mem=0.9, lam0=1e-2, soc=0.75, nsoc=3, curv=0.1, fast=0.2, collapse=1e-1, down=1e-3, up=3.0, k=2.0, fg0=1.0, fgrel=0.1, rel=0.01, kap=1.0, boost=1.0, bk=1.0, hs=1.0, good=0.75, cap=1/3, pen=0.0, nl=1e9, rad=1e9, par=1e9, share=1e9, lost=0.0, grow=1/3, acc=1e-4)

# The rounding error of `c`, in units of the spacing of its largest terms.
_ROUNDING = 4


class Sensitivity(NamedTuple):
    """How strongly `c` depends on each unknown.

    Attributes:
        norms: The norm of each column of the Jacobian, with the rows weighted as `h` weighs them.
        jacobian: The matrix itself, for a dense subsolver.
    """

    norms: jax.Array
    jacobian: Dense | None

    @classmethod
    def of(cls, problem: Composite, jacobian: Dense) -> "Sensitivity":
        """Measure a dense Jacobian."""
        return cls(norm(jacobian.columns * problem.h.weights(), axis=1), jacobian)


@dataclasses.dataclass(frozen=True, eq=False)
class Site:
    """A point `x` with its linearisation, in the scaled unknowns `u = scale * (z − x)`.

    Scaling by the columns' norms makes the method independent of the units of `x`. It gives `u` the
    units of `c`, and so the damping those of a slope of `h` per length of `c`.

    Attributes:
        norms: The columns' norms at `x`, before scaling.
        extent: The largest magnitude that each unknown has had.
    """

    problem: Composite
    x: jax.Array
    c: jax.Array
    value: jax.Array
    jacobian: Jacobian
    norms: jax.Array
    scale: jax.Array
    extent: jax.Array
    curvature: Curvature | None

    def model(self, damping: jax.Array, correction: jax.Array) -> Model:
        """Return the subproblem, with `correction` added to `c`."""
        h, g = self.problem.h, self.problem.g
        c = self.c + correction
        return Model(h, g, self.x, c, self.jacobian, self.scale, damping, self.secant, self.curvature)

    @functools.cached_property
    def secant(self) -> tuple[jax.Array, jax.Array]:
        """A typical slope of `h` and a typical length of `c`."""
        return self.problem.h.secant(self.c)

    @functools.cached_property
    def size(self) -> jax.Array:
        """The length of `x` in the scaled unknowns."""
        return norm(self.norms * self.x)

    @functools.cached_property
    def blur(self) -> jax.Array:
        """How far each entry of `c` moves when `x` is rounded."""
        if isinstance(self.jacobian, Dense):
            reach = jnp.abs(self.scale * self.x) @ jnp.abs(self.jacobian.columns)
        else:
            reach = divide(self.size / self.c.size**0.5, self.problem.h.weights())
        return _ROUNDING * epsilon(self.x) * reach

    def noise(self, w: jax.Array, v: jax.Array) -> jax.Array:
        """Return the change of the objective that rounding hides, given the slopes of `h` and `g`."""
        inherent = inner(jnp.abs(v), jnp.abs(self.scale * self.x)) + self.secant[0] * self.secant[1]
        h = self.problem.h
        nearby = h.gradient(self.c) if h.is_smooth else h.weights() * self.secant[0] / w.size**0.5
        return inner(jnp.maximum(jnp.abs(w), jnp.abs(nearby)), self.blur) + epsilon(self.x) * inherent

    def visible(self, error: jax.Array) -> jax.Array:
        """Remove from a linearisation error the entries that rounding explains."""
        limit = self.blur + _ROUNDING * epsilon(self.x) * jnp.abs(self.c)
        return jnp.where(jnp.abs(error) <= limit, 0, error)


def fill_scale(sizes: jax.Array, x: jax.Array, length: jax.Array) -> jax.Array:
    """Give a positive scale to the unknowns on which `c` does not depend at this point."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    return jnp.where(sizes > tiny, sizes, jnp.maximum(divide(length, jnp.abs(x), length), tiny))
