"""The optimality conditions at a solution, as functions of the problem's numbers.

The unknowns are the scaled step `u` and the multipliers `w` of `h` and `v` of `g`. The conditions
are `Jᵀ w + v = 0`, and that each subgradient is a fixed point of its function's proximal map.
"""

import jax
import jax.numpy as jnp

from .._core.numerics import epsilon, inner, irregular
from .._core.trees import ravel, unravel
from .._execution.kernel import run_as_one_kernel
from .._functions.term import Term
from .._linearization.problem import Composite
from .._tracing.jaxprs import linearize
from .frame import Frame
from .system import System, Unknowns


class Conditions:
    """The conditions of a problem near its solution `x`, with dual point `w`."""

    def __init__(self, problem: Composite, x: jax.Array, w: jax.Array, *, formed: bool) -> None:
        self._problem, self._x, self._c = problem, x, problem.c(x)
        self._frame = frame = run_as_one_kernel(lambda: Frame.at(problem, x, w, formed=formed))

        # A proximal step finds the active kinks, and moves `c(x)` and `x` exactly onto them.
        (h_steps, g_steps), self._y, self._z, self.scale = frame.near, self._c, x, frame.scale
        if problem.h.is_smooth:
            w = problem.h.gradient(self._c)
        else:
            self._y, w = problem.h.moreau(self._c, h_steps * w, h_steps)
        if problem.h.is_polyhedral:
            self._y = _off_weak_kinks(problem.h, self._y, w, h_steps, frame.typical[0])
        v = jnp.zeros_like(x) if problem.g is None else -problem.c.pull(x, w)
        if problem.g is not None and not problem.g.is_smooth:
            t = g_steps / self.scale / self.scale
            self._z, v = problem.g.moreau(x, t * v, t)
        self.point = Unknowns(jnp.zeros_like(x), w, v / self.scale)

    def _g_moreau(self, g: Term, u: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        t = self._frame.short[1]
        return g.moreau(self._z, (u + t * v) / self.scale, t / self.scale / self.scale)

    def residual(self, problem: Composite, at: Unknowns) -> Unknowns:
        """Evaluate the conditions of a nearby problem."""
        (u, w, v), h, g, t = at, problem.h, problem.g, self._frame.short[0]
        x = self._x + u / self.scale
        c = problem.c(x)
        h_subgradient = (
            h.gradient(c) if h.is_smooth else h.moreau(self._y, (c - self._c) + t * w, t)[1]
        )
        g_subgradient = jnp.zeros_like(v)
        if g is not None:
            g_subgradient = g.gradient(x) if g.is_smooth else self._g_moreau(g, u, v)[1]
        return Unknowns(
            problem.c.pull(x, w) / self.scale + v, w - h_subgradient, v - g_subgradient / self.scale
        )

    def lagrangian(self, problem: Composite) -> jax.Array:
        """Return a function of nearby problems that has the derivative of the optimal value."""
        (u, w, v), h, g, t = self.point, problem.h, problem.g, self._frame.short[0]
        c = problem.c(self._x)
        if h.is_smooth:
            total = h.value(c)
        else:
            y = h.moreau(self._y, t * w, t)[0]
            total = h.value(y) + inner(w, c - y)
        if g is None or g.is_smooth:
            return total + (0 if g is None else g.value(self._x))
        z = self._g_moreau(g, u, v)[0]
        return total + g.value_inside(z) - inner(v * self.scale, z)

    def solve(self, target: Unknowns) -> Unknowns:
        """Solve the linearised conditions. The result is NaN if that fails, as at a saddle."""
        operator = linearize(lambda at: self.residual(self._problem, at), self.point)

        def solve(b: jax.Array, *, transposed: bool) -> jax.Array:
            system = System(self._problem, self._frame, self._x, (self._y, self._z), self.point)
            method = system.solve_transposed if transposed else system.solve
            return ravel(method(unravel(b, self.point)))

        # Pass one vector, because reverse mode rejects a pytree in which any leaf is constant.
        answer = jax.lax.custom_linear_solve(
            lambda a: ravel(operator(unravel(a, self.point))),
            ravel(target),
            lambda _, b: run_as_one_kernel(lambda: solve(b, transposed=False)),
            lambda _, b: run_as_one_kernel(lambda: solve(b, transposed=True)),
        )
        return Unknowns(*unravel(answer, self.point))


def _off_weak_kinks(
    h: Term, y: jax.Array, w: jax.Array, t: jax.Array, w_size: jax.Array
) -> jax.Array:
    """Move `y` just off each kink whose multiplier is at its limit, as at a degenerate vertex.

    Otherwise rounding would decide whether that kink is active, and differently in each use. The
    move is the sum of the changes from two opposite nudges of `w`. They cancel wherever the
    proximal map is locally linear, which is everywhere but at such kinks.
    """
    offsets = irregular(y)
    nudge = epsilon(y) ** 0.5 * h.weights() * w_size / h.count**0.5 * (offsets + jnp.sign(offsets))
    ahead, behind = (h.moreau(y, t * (w + sign * nudge), t)[0] for sign in (1, -1))
    return jnp.asarray(y + jax.lax.stop_gradient((ahead - y) + (behind - y)))
