"""The maps from which every algorithm of the paper is built:

    S_t(y)        = argmin_z  g(z) + h(c(y) + ∇c(y)(z − y)) + ‖z − y‖² / 2t
    S_{t,α}(y, v) = argmin_z  g(z) + h(c(y) + α ∇c(y)(z − v)) / α + ‖z − v‖² / 2t

`S_t(y)` is `S_{t,1}(y, y)`. Multiplied by `α`, the second subproblem has the form of the first, in
the step `u = α (z − v)` and with `α g` for `g`, so one subsolver serves both.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from .._core.counts import tally
from .._core.numerics import epsilon, inner, norm
from .._functions.calculus.rules import Scaled
from .._functions.term import Term
from .._linalg.jacobians import Jacobian, Products
from .._linalg.norms import probe_norms
from .._linearization.problem import Composite
from .._subsolvers.choice import exact_subsolver, plan
from .._subsolvers.fast_gradient import FastGradient
from .._subsolvers.model import Accuracy, Guess, Model, Step, Subsolver
from .._subsolvers.proximal_step import ProximalStep
from .inner import InnerRule
from .schemes.base import Scheme
from .schemes.katyusha import Incremental


class LinearizationPoint(NamedTuple):
    """A point `y` with `c(y)` and `∇c(y)`.

    A matrix-free Jacobian cannot be part of a loop's state. In that case `jacobian` is None until
    `ProxMap.linearize` fills it in.
    """

    y: jax.Array
    c: jax.Array
    jacobian: Jacobian | None


class SubproblemSolution(NamedTuple):
    """An approximate minimiser `z` of a subproblem.

    Attributes:
        step: `z − y`, or `z − v` for `S_{t,α}`, computed without the cancellation of that
            subtraction.
        error: A bound on the distance from `z` to the exact minimiser, to within rounding.
        guess: The warm start for the next such subproblem. Its `w` is the dual point.
        tally: The operations done.
    """

    z: jax.Array
    step: jax.Array
    error: jax.Array
    guess: Guess
    tally: jax.Array


class ProxMap:
    """A subsolver and an inner stopping rule, applied to one problem's subproblems.

    The rule's default tolerance for outer step `k` is proportional to `1 / k^power`.
    """

    def __init__(
        self,
        problem: Composite,
        subsolver: Subsolver | None,
        rule: InnerRule | None,
        power: int = 2,
    ) -> None:
        c, h, g = problem.c, problem.h, problem.g
        subsolver = subsolver or (rule and rule._subsolver()) or exact_subsolver(c, h, g)
        plan(c, h, g, subsolver)  # Raises if the subsolver does not suit the problem.
        if rule and rule._rule != "gap" and not isinstance(subsolver, Scheme | Incremental):
            raise ValueError(
                f"The `inner` rule {type(rule).__name__} needs one of the paper's schemes as its "
                f"`subsolver`, such as {rule._subsolver()}; got {subsolver}."
            )
        self._problem, self._subsolver, self._rule, self._power = problem, subsolver, rule, power
        is_gradient_step = isinstance(subsolver, ProximalStep) and c.shape[0] == 1
        self._forms_jacobian = subsolver._needs_matrix or is_gradient_step

    def evaluate(self, y: jax.Array) -> tuple[LinearizationPoint, jax.Array]:
        """Evaluate `c` at `y`, with its Jacobian if that is formed, and tally the operations."""
        if self._forms_jacobian:
            c, jacobian, operations = self._problem.c.matrix(y)
            return LinearizationPoint(y, c, jacobian), operations
        return LinearizationPoint(y, self._problem.c(y), None), tally(c=1)

    def linearize(self, point: LinearizationPoint) -> tuple[LinearizationPoint, jax.Array]:
        """Give the point its Jacobian if it has none, and tally the operations."""
        if point.jacobian is None:
            return point._replace(jacobian=self._problem.c.products(point.y)), tally(c=1)
        return point, tally()

    def first_guess(self, point: LinearizationPoint, key: jax.Array | None) -> Guess:
        """Return a warm start whose `w` is in the domain of the dual."""
        h, zero = self._problem.h, jnp.zeros_like(point.y)
        w = self._problem.first_dual(h.subgradient_near(point.c))
        key = None if self._forms_jacobian else jax.random.key(0) if key is None else key
        return Guess(w, zero, zero[0], self._subsolver._blank_notes(h), key)

    def __call__(
        self,
        point: LinearizationPoint,
        t: jax.Array,
        guess: Guess,
        *,
        steps: jax.Array,
        wanted: jax.Array,
        alpha: jax.Array | None = None,
        v: jax.Array | None = None,
    ) -> SubproblemSolution:
        """Return `S_t(y)`, or `S_{t,α}(y, v)` if `alpha` and `v` are given.

        `steps` is the number of outer steps so far. If `wanted` is false, no inner iteration runs.
        """
        problem, g = self._problem, self._problem.g
        if alpha is None or v is None:
            alpha, v = jnp.ones_like(t), point.y
        elif g is not None:
            g = Term(Scaled(g.function, alpha), g.layout)
        chex.assert_rank([t, alpha], 0)
        chex.assert_equal_shape([point.y, v])
        assert point.jacobian is not None

        unit, operations = self._column_norm(point.jacobian, point, guess)
        ones = jnp.ones_like(v)
        if isinstance(point.jacobian, Products):
            typical = problem.h.typical_scales(point.c)
        else:
            typical = problem.h.scales_that_count(point.c, point.jacobian.terms(point.y))[:2]
        model = Model(
            problem.h,
            g,
            v,
            point.c,
            point.jacobian.scaled(unit * ones),
            alpha * unit * ones,
            1 / (alpha * t * unit**2),
            typical,
            components=problem.components,
            linearized=(point.y, unit * ones),
        )
        warm = guess._replace(v=guess.v / unit, notes=jax.tree.map(jnp.zeros_like, guess.notes))
        step = self._subsolver._solve(model, warm, self._accuracy(model, alpha, steps, wanted))
        return SubproblemSolution(
            z=step.z,
            step=step.u / model.scale,
            error=_distance_to_minimizer(model, step) / (alpha * unit),
            guess=guess.after(step._replace(v=step.v * unit)),
            tally=operations + step.tally,
        )

    def _accuracy(
        self, model: Model, alpha: jax.Array, steps: jax.Array, wanted: jax.Array
    ) -> Accuracy:
        """Return the accuracy that the rule sets, or full accuracy if there is no rule."""
        least_gap = epsilon(alpha) ** 1.5 * _typical_value(model)
        exact = Accuracy(0.0, least_gap, jnp.zeros_like(alpha), wanted)
        if self._rule is None:
            return exact
        target = jnp.asarray(self._rule._target(self._problem, steps, self._power), alpha.dtype)
        if self._rule._rule == "gap":
            # The model is α times the paper's subproblem, and so is its gap.
            target = jnp.maximum(alpha * target, least_gap)
        return exact._replace(floor=target, rule=self._rule._rule)

    def _column_norm(
        self, jacobian: Jacobian, point: LinearizationPoint, guess: Guess
    ) -> tuple[jax.Array, jax.Array]:
        """Return the root mean square of the Jacobian's column norms, and a tally.

        The caller divides the Jacobian by it, because the subsolvers that factorise, and
        `FastGradient`, expect columns of norm about 1. For any other subsolver, return 1.
        """
        weights, operations = self._problem.h.weights(), tally()
        if not isinstance(jacobian, Products) and self._subsolver._needs_matrix:
            total = norm(jacobian.column_norms(weights))
        elif isinstance(self._subsolver, FastGradient) and guess.key is not None:
            total = norm(probe_norms(lambda s: jacobian.vjp(weights * s), point.c, guess.key, 2))
            operations = tally(vjp=2)
        else:
            return jnp.ones((), point.y.dtype), operations
        return jnp.where(total > 0, total / point.y.size**0.5, 1), operations


def _typical_value(model: Model) -> jax.Array:
    """Return a typical size of `h(c)`: the norm of a subgradient times the norm of `c`."""
    subgradient_size, c_size = model.typical
    return subgradient_size * c_size


def _distance_to_minimizer(model: Model, step: Step) -> jax.Array:
    """Bound `‖u − u*‖` by strong convexity, as Lemma 5.1 does: `‖u − u*‖² ≤ 2t · gap`."""
    terms = (
        _typical_value(model)
        + inner(jnp.abs(step.v), jnp.abs(model.scale * model.x))
        + jnp.abs(model.g_change(step.z))
    )
    gap = jnp.maximum(step.gap - 16 * epsilon(terms) * terms, 0)  # Subtract its rounding error.
    return jnp.hypot(jnp.sqrt(2 * gap / model.damping), norm(step.residual) / model.damping)
