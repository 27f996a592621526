"""The scales and matrices with which the conditions at a solution are posed and solved."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from .._core.numerics import epsilon, magnitude
from .._linalg.curvature import Curvature
from .._linalg.jacobians import Matrix, Products
from .._linalg.norms import probe_norms
from .._linearization.point import Point, Scales
from .._linearization.problem import Composite
from .._subsolvers.hessians import natural_steps
from .._subsolvers.model import Model

_PROBES = 8


class Frame(NamedTuple):
    """What is known at a solution. No derivative flows through any of it.

    Attributes:
        near: The proximal step sizes for `h` and `g` that are used to find the active kinks.
        short: Far smaller step sizes. Their inverses are the penalties that keep those kinks
            active.
        shortening: The ratio of `short` to the `natural_steps`.
        damping: A small multiple of the identity, added in case the solution is not unique.
        jacobian: The scaled Jacobian, if it is formed.
        curvature: The scaled Hessian of `w·c`, if it is formed as a dense matrix.
    """

    scale: jax.Array
    near: tuple[jax.Array, jax.Array]
    short: tuple[jax.Array, jax.Array]
    shortening: jax.Array
    damping: jax.Array
    typical: tuple[jax.Array, jax.Array]
    jacobian: Matrix | None
    curvature: jax.Array | None

    @classmethod
    def at(cls, problem: Composite, x: jax.Array, w: jax.Array, *, formed: bool) -> Self:
        """Measure the problem at its solution `x`, with dual point `w`."""
        point, eps = _point(problem, x, w, formed=formed), epsilon(x)
        scales = Scales.at(problem.h, point)
        scale = scales.positive(scales.columns, x)
        if not formed and problem.g is not None:
            scale = problem.g.tie(scale)
        jacobian = (point.jacobian or problem.c.products(x)).scaled(scale)
        curvature, typical = point.curvature and point.curvature.scaled(scale), (scales.w, scales.c)
        zero = jnp.zeros((), x.dtype)
        model = Model(problem.h, problem.g, x, point.c, jacobian, scale, zero, typical, curvature)
        near = eps ** (1 / 3) * magnitude(point.norms * x)
        step_norm = _softest_length(model, near, magnitude(scale * problem.x0))
        # A large penalty slows conjugate gradients, so a matrix-free solve uses a smaller one.
        shortening = 1.0 if is_smooth(problem) else eps ** (0.4 if formed else 0.25)
        h_steps, g_steps = _steps(model, step_norm)
        w_size, c_size = model.typical
        return cls(
            scale,
            _steps(model, near),
            (shortening * h_steps, shortening * g_steps),
            jnp.asarray(shortening, x.dtype),
            eps**0.85 / shortening * w_size / jnp.maximum(c_size, step_norm),
            model.typical,
            None if isinstance(jacobian, Products) else jacobian,
            curvature and curvature.matrix,
        )


def is_smooth(problem: Composite) -> bool:
    """Tell whether neither `h` nor `g` has a kink."""
    return problem.h.is_smooth and (problem.g is None or problem.g.is_smooth)


def _steps(model: Model, length: jax.Array) -> tuple[jax.Array, jax.Array]:
    pairs = zip((model.h, model.g), natural_steps(model, length), strict=True)
    h_steps, g_steps = (jnp.zeros_like(t) if f is None or f.is_smooth else t for f, t in pairs)
    return h_steps, g_steps


def _softest_length(model: Model, near: jax.Array, start: jax.Array) -> jax.Array:
    """Return a length `ℓ` for which `‖w‖ / ℓ` is about the problem's curvature along its kinks.

    The penalties must be far above that curvature, and the damping far below it. The typical size
    of `c` cannot serve as `ℓ`, because its active entries are 0. `start` is the scaled norm of
    `x0`, which is the only scale left if the solution and `c` are both 0.
    """
    (w_size, typical), h, g = model.typical, model.h, model.g
    length = jnp.maximum(magnitude(h.weights() * model.c), near)
    if model.curvature is None:
        return length
    largest = jnp.max(jnp.abs(model.curvature.matrix))
    if h.is_plq and (g is None or g.is_plq):
        straight = [jnp.all(f.plq().smoothing == 0) for f in (h, g) if f is not None]
        only_c_curves = jnp.all(jnp.stack(straight)) & (largest > 0)
        length = jnp.where(
            only_c_curves,
            jnp.maximum(length, jnp.maximum(typical, start) / epsilon(largest)),
            length,
        )
    return jnp.minimum(length, w_size / largest)


def _point(problem: Composite, x: jax.Array, w: jax.Array, *, formed: bool) -> Point:
    c, weights = problem.c, problem.h.weights()
    if not formed:
        y, vjp = c(x), c.products(x).vjp
        norms = probe_norms(lambda s: vjp(weights * s), y, jax.random.key(0), _PROBES)
        return Point(x, y, norms, None, None)
    (y, jacobian, _), curvature = c.matrix(x), None
    if c.pattern is None:
        if c.hessian is None:
            raise TypeError(
                "Differentiating a solve needs a `c` that JAX can differentiate twice, which a "
                "`GreyBox` is not. Nor are `exp1` and `expn` on JAX 0.10."
            )
        curvature = Curvature(c.hessian(x, w), jnp.asarray(True))
    return Point(x, y, jacobian.column_norms(weights), jacobian, curvature)
