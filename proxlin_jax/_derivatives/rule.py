"""The one derivative rule of every solve."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._core.layout import Layout
from .._core.numerics import inner
from .._functions.term import Term
from .._linearization.problem import Composite
from .._linearization.smooth_map import SmoothMap
from .._runtime.solver_config import solver_config
from .._solution import Solution
from .._subsolvers.choice import plan
from .._tracing.jaxprs import Hoisted, hoist, linearize
from .conditions import Conditions

# The point, the dual point and the value.
_Answer = tuple[jax.Array, jax.Array, jax.Array]


@dataclasses.dataclass(frozen=True, eq=False)
class _Family:
    """Problems that differ only in their numbers."""

    c: Hoisted
    structure: Any
    x_layout: Layout
    y_layout: Layout

    def problem(self, numbers: list[Any], x0: jax.Array) -> Composite:
        captured, h, g, pattern = jax.tree.unflatten(self.structure, numbers)
        vectors = self.x_layout.vector(), self.y_layout.vector()
        c = SmoothMap(functools.partial(self.c, captured), *vectors, pattern)
        g = None if g is None else Term(g, self.x_layout.in_working_precision())
        return Composite(c, Term(h, self.y_layout), g, x0, jnp.asarray(True), self.x_layout)


class _Outcome(NamedTuple):
    success: jax.Array
    factorized: jax.Array
    x0: jax.Array


def with_derivatives(problem: Composite, solution: Solution) -> Solution:
    """Make `x`, `dual` and `value` depend on the problem's numbers. `solution` must not already."""
    c, captured = hoist(problem.c, problem.x0)
    g = None if problem.g is None else problem.g.function
    numbers, structure = jax.tree.flatten((captured, problem.h.function, g, problem.c.pattern))
    x_layout, y_layout = problem.x_layout, problem.h.layout
    x, w, value = _answer(
        _Family(c, structure, x_layout, y_layout),
        numbers,
        (x_layout.flatten(solution.x), y_layout.flatten(solution.dual), solution.value),
        _Outcome(solution.success, solution.counts.factorizations > 0, problem.x0),
    )
    return dataclasses.replace(
        solution, x=x_layout.unflatten(x), dual=y_layout.unflatten(w), value=value
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _answer(family: _Family, numbers: list[Any], answer: _Answer, outcome: _Outcome) -> _Answer:
    return answer


@solver_config()
def _answer_jvp(family: _Family, primals: Any, tangents: Any) -> tuple[_Answer, _Answer]:
    numbers, _, outcome = primals
    x, w, _ = answer = _answer(family, *primals)
    moving = {
        k: tangent
        for k, tangent in enumerate(tangents[0])
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    if not moving:
        return answer, jax.tree.map(jnp.zeros_like, answer)
    problem, moving = family.problem(numbers, outcome.x0), _masked(outcome.success, moving)

    def slope(function: Callable[[Composite], Any], moving: dict[int, jax.Array]) -> Any:
        def perturbed(values: dict[int, jax.Array]) -> Any:
            return function(family.problem([values.get(k, a) for k, a in enumerate(numbers)], x))

        return linearize(perturbed, {k: jnp.asarray(numbers[k]) for k in moving})(moving)

    def derivative(moving: dict[int, jax.Array], *, formed: bool) -> _Answer:
        conditions = Conditions(problem, x, w, formed=formed)
        residual, value = slope(
            lambda near: (conditions.residual(near, conditions.point), conditions.lagrangian(near)),
            moving,
        )
        step = conditions.solve(residual)
        return -step.u / conditions.scale, -step.w, value

    # Outside `jit`, the forward pass of reverse mode computes all that any result's derivative
    # might need. The checkpoint delays that work to the backward pass, which skips the unused
    # results.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def implicit(moving: dict[int, jax.Array]) -> _Answer:
        free, dense = plan(problem.c, problem.h, problem.g, None)
        if free is None or dense is None:
            return derivative(moving, formed=free is None)
        # A problem that needed a factorisation to be solved needs one to be differentiated.
        forms = (functools.partial(derivative, formed=formed) for formed in (True, False))
        return cast(_Answer, jax.lax.cond(outcome.factorized, *forms, moving))

    dx, dw, dvalue = implicit(moving)
    if max(moving) < family.structure.children()[0].num_leaves:
        # Only `c` changes, so by the envelope theorem `d value = w · dc`, which needs no Jacobian.
        h = problem.h
        dvalue = slope(lambda p: h.value(p.c(x)) if h.is_smooth else inner(w, p.c(x)), moving)
    return answer, _masked(outcome.success, (dx, dw, dvalue))


_answer.defjvp(_answer_jvp, symbolic_zeros=True)


def _masked(keep: jax.Array, tangents: Any) -> Any:
    """Zero the tangents of a failed solve.

    Masking the rule's outputs stops NaN in forward mode, and masking its inputs in reverse mode.
    """
    return jax.tree.map(lambda tangent: jnp.where(keep, tangent, jnp.zeros_like(tangent)), tangents)
