"""The optimality conditions at a solution, and the solution of their linearisation.

The unknowns are the scaled step `u` and the slopes `w` of `h` and `v` of `g`. The conditions are
`Jᵀ w + v = 0`, and that each slope is a fixed point of its function's proximal map. With a very
short proximal step, eliminating the slopes leaves the Newton matrix of an augmented Lagrangian.
That matrix stays definite where the solution or its dual is not unique, and a few rounds of
iterative refinement remove the error that its penalties introduce.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.sparse.linalg import cg

from .._core.control import select
from .._core.jaxprs import linearize
from .._core.numerics import epsilon, inner, norm
from .._functions.term import Term
from .._linearization.jacobians import probe_norms
from .._methods.adaptive.site import Point, Site
from .._methods.problem import Composite
from .._subsolvers.model import Curvature, Model
from .._subsolvers.stiffness import Side, natural_steps, newton_factor

_PROBES = 8


class Unknowns(NamedTuple):
    """A value for each unknown of the conditions, or for each condition."""

    u: jax.Array
    w: jax.Array
    v: jax.Array


class Conditions:
    """The conditions of a problem near its solution `x`, with dual point `w`.

    `problems` holds the problem, and a copy through which no higher derivative flows.
    """

    def __init__(
        self, problems: tuple[Composite, Composite], x: jax.Array, w: jax.Array, *, dense: bool
    ) -> None:
        (problem, frozen), self._dense, self._x, eps = problems, dense, x, epsilon(x)

        site = _site(frozen, stop_gradient(x), stop_gradient(w), dense=dense)
        model, _ = site.model(site.point, jnp.zeros((), x.dtype))
        near = eps ** (1 / 3) * norm(site.point.norms * site.point.x)
        h_steps, g_steps = _steps(model, near)
        reach = _softest_length(model, near, norm(site.scale * frozen.x0))
        is_sharp = not (problem.h.is_smooth and (problem.g is None or problem.g.is_smooth))
        # Conjugate gradients slow down with the penalty, and a factorisation does not.
        shortening = eps ** (0.4 if dense else 0.25) if is_sharp else 1.0
        self._steps = [shortening * steps for steps in _steps(model, reach)]
        self._rounds = (4 if dense else 3) if is_sharp else 2

        # Ordinary proximal steps tell the active kinks, and move the point exactly onto them.
        self._c = problem.c(x)
        self._y, self._z, self.scale = self._c, x, site.scale
        if problem.h.is_smooth:
            w = problem.h.gradient(self._c)
        else:
            self._y, w = problem.h.split(self._c, h_steps * w, h_steps)
        v = -problem.c.pull(x, w)
        if problem.g is not None and not problem.g.is_smooth:
            t = g_steps / site.scale / site.scale
            self._z, v = problem.g.split(x, t * v, t)
        self.point = Unknowns(jnp.zeros_like(x), w, v / site.scale)

        slope, length = model.secant
        damping = eps**0.85 / shortening * slope / jnp.maximum(length, reach)
        c, x = stop_gradient((self._y, self._z))
        self._model = dataclasses.replace(model, c=c, x=x, damping=damping)
        self._problem = problem

    def _g_split(self, g: Term, u: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        t = self._steps[1]
        return g.split(self._z, (u + t * v) / self.scale, t / self.scale / self.scale)

    def residual(self, problem: Composite, at: Unknowns) -> Unknowns:
        """Evaluate the conditions of a nearby problem."""
        (u, w, v), h, g, t = at, problem.h, problem.g, self._steps[0]
        x = self._x + u / self.scale
        c = problem.c(x)
        h_slope = h.gradient(c) if h.is_smooth else h.split(self._y, (c - self._c) + t * w, t)[1]
        g_slope = jnp.zeros_like(v)
        if g is not None:
            g_slope = g.gradient(x) if g.is_smooth else self._g_split(g, u, v)[1]
        return Unknowns(
            problem.c.pull(x, w) / self.scale + v, w - h_slope, v - g_slope / self.scale
        )

    def lagrangian(self, problem: Composite) -> jax.Array:
        """Return a function of nearby problems that has the derivative of the optimal value."""
        (u, w, v), h, g, t = self.point, problem.h, problem.g, self._steps[0]
        c = problem.c(self._x)
        if h.is_smooth:
            total = h.value(c)
        else:
            y = h.split(self._y, t * w, t)[0]
            total = h.value(y) + inner(w, c - y)
        if g is None or g.is_smooth:
            return total + (0 if g is None else g.value(self._x))
        z = self._g_split(g, u, v)[0]
        return total + g.value_inside(z) - inner(v * self.scale, z)

    def solve(self, target: Unknowns) -> Unknowns:
        """Solve the linearised conditions. At a saddle point the dense form gives NaN."""
        model, point = self._model, stop_gradient(self.point)
        sides = Side.of_h(model, point.w, self._steps[0]), Side.of_g(model, point.v, self._steps[1])
        origins = jnp.zeros_like(model.c), jnp.zeros_like(model.x)
        h_hessian, g_hessian = (
            linearize(s.slope, at) for s, at in zip(sides, origins, strict=True)
        )
        operator = linearize(lambda at: self.residual(self._problem, at), self.point)

        def newton_product(u: jax.Array) -> jax.Array:
            w = h_hessian(model.jacobian.jvp(u))
            return operator(Unknowns(u, w, g_hessian(u))).u + model.damping * u

        if self._dense:
            inverse = _factorized(model, sides)
        else:
            tolerance = epsilon(model.x) ** 0.3

            def inverse(b: jax.Array) -> jax.Array:
                return jax.lax.custom_linear_solve(
                    newton_product, b, lambda a, b: cg(a, b, tol=tolerance)[0], symmetric=True
                )

        def eliminate(r: Unknowns) -> Unknowns:
            u = inverse(r.u - model.jacobian.vjp(r.w) - r.v)
            return Unknowns(u, r.w + h_hessian(model.jacobian.jvp(u)), r.v + g_hessian(u))

        answer = eliminate(target)
        for _ in range(self._rounds - 1):
            correction = eliminate(jax.tree.map(jnp.subtract, target, operator(answer)))
            answer = jax.tree.map(jnp.add, answer, correction)
        if not self._dense:
            return answer
        # Where only the damping holds `u`, the solution is not unique and `u` is rounding error.
        loose = model.damping * inverse(model.damping * inverse(answer.u))
        return answer._replace(u=answer.u - loose)


def _steps(model: Model, length: jax.Array) -> tuple[jax.Array, jax.Array]:
    h_steps, g_steps = natural_steps(model, length)
    return jnp.zeros_like(h_steps) if model.h.is_smooth else h_steps, g_steps


def _softest_length(model: Model, near: jax.Array, start: jax.Array) -> jax.Array:
    """Return the length over which the problem curves along its kinks.

    Penalties must be far stiffer than that curvature and the damping far softer. The typical
    size of `c` is no guide, because its active entries are 0. `start` is the length of `x0`, the
    only scale left where the solution and `c` both vanish.
    """
    (slope, typical), h, g = model.secant, model.h, model.g
    length = jnp.maximum(norm(h.weights() * model.c), near)
    if model.curvature is None:
        return length
    bend = jnp.max(jnp.abs(model.curvature.matrix))
    if h.has_pieces and (g is None or g.has_pieces):
        straight = [jnp.all(f.pieces().softness == 0) for f in (h, g) if f is not None]
        only_c_curves = jnp.all(jnp.stack(straight)) & (bend > 0)
        length = jnp.where(
            only_c_curves, jnp.maximum(length, jnp.maximum(typical, start) / epsilon(bend)), length
        )
    return jnp.minimum(length, slope / bend)


def _site(problem: Composite, x: jax.Array, w: jax.Array, *, dense: bool) -> Site:
    curvature = None
    if dense:
        point, _ = Point.dense(problem, x)
        if problem.c.hessian is None:
            raise TypeError("Differentiating a solve needs a `c` that JAX can differentiate twice.")
        curvature = Curvature(problem.c.hessian(x, w), jnp.asarray(True))
    else:
        c, vjp, weights = problem.c(x), problem.c.products(x).vjp, problem.h.weights()
        point = Point(
            x, c, probe_norms(lambda s: vjp(weights * s), c, jax.random.key(0), _PROBES), None
        )
    return Site.at(problem, point, (jnp.zeros_like(x), jnp.abs(x)), curvature)


def _factorized(model: Model, sides: tuple[Side, Side]) -> Callable[[jax.Array], jax.Array]:
    assert model.curvature is not None
    matrix = model.curvature.matrix
    # On a curve of solutions the curvature is zero only to the accuracy of the solve.
    margin = epsilon(matrix) ** 0.5 * jnp.max(jnp.abs(matrix))
    origins = jnp.zeros_like(model.x), jnp.zeros_like(model.c)
    factor = newton_factor(model, sides, *origins, model.damping)
    exact = factor.plus(matrix)
    padded = factor.plus(matrix + margin * jnp.eye(len(matrix), dtype=matrix.dtype))
    factor = select(exact.is_finite, exact, padded)
    return stop_gradient(factor).solve
