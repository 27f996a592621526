"""Solving the linearised optimality conditions.

With `S` and `G` the Hessians of `h` and `g`, smoothed by the short proximal steps `s` and `t`,
the conditions map `(u, w, v)` to `(H u + Jᵀ w + v, w − S (J u + s w), v − G (u + t v))`. Dropping
`s w` and `t v` leaves the Newton matrix of an augmented Lagrangian, `H + Jᵀ S J + G`. That stays
definite where the solution or its dual is not unique, and iterative refinement removes its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.numerics import divide, epsilon, inner, magnitude
from .._linalg.conjugate_gradients import conjugate_gradients
from .._linalg.curvature import Curvature
from .._linalg.dense import Factor
from .._linalg.sparse import Sparse
from .._linalg.sparse_factor import of_sparse
from .._linearization.problem import Composite
from .._runtime.control import when, while_loop
from .._subsolvers.hessians import Side, newton_factor
from .._subsolvers.model import Model
from .._tracing.jaxprs import linearize
from .frame import Frame, is_smooth

# Maps a right-hand side and a guess of the solution's direction to the solution with the Newton
# matrix, and a flag of success.
_Inverse = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]

_MOST_ROUNDS = 10
_MOST_ITERATIONS = 10_000


class Unknowns(NamedTuple):
    """A value for each unknown of the conditions, or for each condition."""

    u: jax.Array
    w: jax.Array
    v: jax.Array


class _Round(NamedTuple):
    answer: Unknowns
    left: Unknowns
    change: jax.Array
    taken: jax.Array


class System:
    """The linearisation at `x`. `kinks` holds `c(x)` and `x`, moved onto their active kinks."""

    def __init__(
        self,
        problem: Composite,
        frame: Frame,
        x: jax.Array,
        kinks: tuple[jax.Array, jax.Array],
        point: Unknowns,
    ) -> None:
        (y, z), scale, self._frame, self._is_smooth = kinks, frame.scale, frame, is_smooth(problem)
        self._jacobian = jacobian = frame.jacobian or problem.c.products(x).scaled(scale)
        model = Model(problem.h, problem.g, z, y, jacobian, scale, frame.damping, frame.typical)
        h = Side.of_h(model, point.w, frame.short[0])
        g = Side.of_g(model, point.v, frame.short[1])
        at_y, at_z = jnp.zeros_like(y), jnp.zeros_like(z)
        self._h_hessian, self._g_hessian = linearize(h.gradient, at_y), linearize(g.gradient, at_z)
        if frame.curvature is None:
            hessian = linearize(lambda x: problem.c.pull(x, point.w), x)
            self._hvp = lambda u: hessian(u / scale) / scale
            c, entries = problem.c, None
            if c.pattern is not None and c.hessian is not None:
                finite = jnp.nan_to_num(c.hessian(x, point.w), posinf=0, neginf=0)
                entries = Curvature(finite, jnp.asarray(True), c.hessian_pattern).scaled(scale)
            self._inverse = self._iterative(h, g, at_y, at_z, entries)
        else:
            self._hvp = frame.curvature.__matmul__
            factor = newton_factor(model, (h, g), at_z, at_y, frame.damping)
            assert isinstance(factor, Factor)
            self._inverse = _factorized(factor, frame.curvature)

    def solve(self, target: Unknowns) -> Unknowns:
        """Return the unknowns that the conditions map to `target`."""
        if self._frame.curvature is None:
            return self._refined(target, 1 if self._is_smooth else _MOST_ROUNDS)

        def loose(u: jax.Array) -> jax.Array:
            for _ in range(2):
                u = self._frame.damping * self._inverse(u, u)[0]
            return u

        # Along directions whose only curvature is the damping, the solution is not unique, and `u`
        # is magnified rounding error. `loose` projects onto them, so that they can be removed.
        target = target._replace(u=target.u - loose(self._reduced(target)))
        answer = self._refined(target, 2 if self._is_smooth else _MOST_ROUNDS)
        return answer._replace(u=answer.u - loose(answer.u))

    def solve_transposed(self, target: Unknowns) -> Unknowns:
        """Solve with the transposed conditions, which differ only by a change of the unknowns."""
        (p, q, r), (s, t) = target, self._frame.short
        u, w, v = self.solve(Unknowns(p, -self._h_hessian(q), -self._g_hessian(r)))
        return Unknowns(u, q - self._jacobian.jvp(u) - s * w, r - u - t * v)

    def _reduced(self, target: Unknowns) -> jax.Array:
        return target.u - self._jacobian.vjp(target.w) - target.v

    def _refined(self, target: Unknowns, most_rounds: int) -> Unknowns:
        (s, t), eps = self._frame.short, epsilon(target.u)

        def refine(state: _Round) -> _Round:
            u, solved = self._inverse(self._reduced(state.left), state.answer.u)
            w = state.left.w + self._h_hessian(self._jacobian.jvp(u))
            v = state.left.v + self._g_hessian(u)
            answer = jax.tree.map(jnp.add, state.answer, Unknowns(u, w, v))
            left = Unknowns(
                state.left.u - self._hvp(u) - self._jacobian.vjp(w) - v,
                self._h_hessian(s * w),
                self._g_hessian(t * v),
            )
            # If kinks fix every unknown, `u` tends to 0. So compare its change with the multipliers
            # too.
            multipliers = magnitude(s * answer.w) + magnitude(t * answer.v)
            multipliers /= self._frame.shortening
            change = divide(magnitude(u), magnitude(answer.u) + multipliers)
            change = jnp.where(solved, change, jnp.nan)
            change = jnp.where(state.taken == 0, 1 + 0 * change, change)
            return _Round(answer, left, change, state.taken + 1)

        # A round multiplies the error by about the last relative change.
        enough = eps ** (0.25 if self._frame.jacobian is None else 0.5)
        zeros, one = jax.tree.map(jnp.zeros_like, target), jnp.ones((), target.u.dtype)
        end = while_loop(
            lambda state: (state.change > enough) & (state.taken < most_rounds),
            refine,
            _Round(zeros, target, one, jnp.zeros((), int)),
        )
        answer: Unknowns = jax.tree.map(lambda a: a + 0 * end.change, end.answer)
        return answer

    def _iterative(
        self, h: Side, g: Side, at_y: jax.Array, at_z: jax.Array, curvature: Curvature | None
    ) -> _Inverse:
        jacobian, damping, eps = self._jacobian, self._frame.damping, epsilon(at_z)
        tolerance = eps ** (0.45 if self._is_smooth else 0.3)
        options = {}
        if isinstance(jacobian, Sparse):
            similar = of_sparse(jacobian, h.row_norms(at_y), damping + g.row_norms(at_z), curvature)
            options, tolerance = {"precondition": similar.solve}, eps**0.5

        def product(u: jax.Array) -> jax.Array:
            pull = jacobian.vjp(self._h_hessian(jacobian.jvp(u)))
            return self._hvp(u) + pull + self._g_hessian(u) + damping * u

        limit = min(_MOST_ITERATIONS, 100 + 20 * at_z.size)

        def inverse(b: jax.Array, likely: jax.Array) -> tuple[jax.Array, jax.Array]:
            likely = divide(likely, jnp.max(jnp.abs(likely)))
            image = product(likely)
            share = divide(inner(likely, b), inner(likely, image))
            rest, solved = conjugate_gradients(
                product, b - share * image, tolerance, limit, **options
            )
            return share * likely + rest, solved

        return inverse


def _factorized(convex: Factor, curvature: jax.Array) -> _Inverse:
    # Along a curve of solutions the curvature should be 0, but the solve's error can make it
    # slightly negative. If the factorisation then fails, add a margin.
    margin = epsilon(curvature) ** 0.5 * jnp.max(jnp.abs(curvature))
    padded = curvature + margin * jnp.eye(len(curvature), dtype=curvature.dtype)
    exact = convex.plus(curvature)
    factor = when(~exact.is_finite, lambda _: convex.plus(padded), exact)
    return lambda b, _: (factor.solve(b), jnp.asarray(True))
