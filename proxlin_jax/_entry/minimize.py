"""Nonlinear programs, by an exact penalty (Example 3.3)."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.conversion import as_array
from .._core.trees import PyTree, as_inexact, is_complex, size_of
from .._derivatives.rule import with_derivatives
from .._execution.kernel import run_as_one_kernel
from .._functions.catalogue.losses import Linear
from .._linearization.call import Call, traced_call
from .._linearization.patterns import program_pattern
from .._linearization.problem import Problem, as_unknowns, check_call, within
from .._methods.barrier.stage import barrier_round, may_suit_barrier
from .._methods.driver import Settings
from .._methods.penalty import Round, first_round, penalized, solve_with_penalties
from .._methods.stepwise.loop import Stepwise, runs_in_python
from .._methods.stepwise.penalty import solve_with_penalties_stepwise
from .._runtime.cache import Cache
from .._runtime.sharding import on_their_device
from .._runtime.solver_config import solver_config
from .._solution import Solution
from .auxiliary import with_aux, without_aux
from .charts import in_charts
from .compiled import compiled, compiled_small, finish
from .constraints import (
    pattern_with_limits,
    read_constraints,
    sides_of,
    signed_multipliers,
    value_of,
    with_limits,
)
from .loops import run_loop
from .scipy_names import as_box, check_not_pairs, check_options
from .starts import with_starts

_SHAPES = Cache(32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Minimum(Solution):
    """A `Solution` whose `value` is `f(x)`.

    The multipliers `λ` satisfy `∇f = Σ λ_i ∇c_i` on the unknowns that are not at a bound.

    Attributes:
        eq_multipliers: One per equation, shaped like `eq(x)`, or None.
        ineq_multipliers: One per inequality, shaped like `ineq(x)`, or None. They are at least 0.
        violation: The most by which any constraint fails.
        constraint_multipliers: A tuple with an array for each of `constraints`, shaped like its
            `fun(x)`. An entry is at least 0 at `lb` and at most 0 at `ub`. It is the derivative of
            `value` with respect to that limit, and the negative of `v` in SciPy's "trust-constr".
    """

    eq_multipliers: PyTree
    ineq_multipliers: PyTree
    violation: jax.Array
    constraint_multipliers: tuple[jax.Array, ...] = ()

    def _extras(self) -> dict[str, Any]:
        return {"violation": self.violation}


@on_their_device
def minimize(
    f: Callable[..., Any],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    constraints: Any = (),
    bounds: Any = None,
    starts: int | None = None,
    sparse: Any = None,
    **options: Any,
) -> Minimum:
    """Minimise `f(x, *args)` subject to `eq(x, *args) = 0`, `ineq(x, *args) ≥ 0` and bounds.

    >>> import proxlin_jax as pl
    >>> result = pl.minimize(lambda x: x**2, 5.0, ineq=lambda x: x - 1)
    >>> print(f"{result.x:.3f} {result.ineq_multipliers:.3f}")
    1.000 2.000

    Args:
        f: A smooth function that returns one real number.
        x0: The start, which need not be feasible.
        args: Further arguments of `f`, `eq` and `ineq`. A constraint that takes only `x` gets none.
        has_aux: Whether `f` returns `(value, aux)`. See `solve`.
        eq: A smooth function that returns a pytree of real arrays, as does `ineq`.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or dictionary, or a list of
            them. As in SciPy, they do not get `args`. Their `jac` and `hess` are not used.
        bounds: `(lower, upper)`, each a scalar, an array or a pytree like `x0`. The functions are
            never evaluated outside them.
        starts: See `solve`. A feasible result beats any other.
        sparse: See `solve`. A matrix has a row for each entry of `eq`, `ineq` and `constraints`, in
            that order. None looks for a pattern in a large program, and uses it if that pays.
        **options: See `least_squares`. `max_steps` and `history` apply to each penalty weight.
    """
    check_options(options)
    check_call("f", f, args)
    check_not_pairs(bounds)
    box = as_box(bounds, x0)
    parts = (_constraint(name, within(c, box), args) for name, c in (("eq", eq), ("ineq", ineq)))
    objective = within(without_aux("f", f, has_aux), box)
    limited = read_constraints(constraints, box)
    functions = objective, *parts, [constraint.call for constraint in limited]
    c = traced_call(_stacked, x := as_unknowns(x0), (*functions, *args))
    names = "f(x)", "eq(x)", "ineq(x)"
    if limited:
        shapes = _shapes(c, x)
        sides = sides_of(limited, shapes[-1])
        c, names = Call(with_limits, (c, sides)), ("f(x)", "equations", "inequalities")
        if not isinstance(sparse, bool | np.bool_ | None):
            sparse = pattern_with_limits(sparse, shapes, sides)
    problem = Problem(c, x0, Linear(), box)
    settings = Settings.of(**options)
    barrier = _may_suit_barrier(problem, settings)
    if sparse is not False and (sparse is not None or barrier):
        problem._pattern = program_pattern(*problem._to_detect(sparse))
    solve = with_starts(_minimize, starts)
    result = finish(solve, problem, settings, names=names, is_whole=barrier)
    if limited:
        eq, ineq = result.eq_multipliers, result.ineq_multipliers
        zeros = [np.zeros(value.shape, result.value.dtype) for value in shapes[-1]]
        result = dataclasses.replace(
            result,
            eq_multipliers=eq["eq"],
            ineq_multipliers=ineq["ineq"],
            constraint_multipliers=signed_multipliers(eq | ineq, sides, zeros),
        )
    return with_aux(result, f, args) if has_aux else result


def _constraint(name: str, function: Any, args: tuple[Any, ...]) -> tuple[Any, bool]:
    """Return a constraint, and whether it takes `args`."""
    if function is None:
        return None, False
    check_call(name, function, args)
    try:
        if args:
            inspect.signature(function).bind(None, *args)
    except TypeError:
        return function, False
    except ValueError:
        pass  # A built-in function may have no signature.
    return function, True


def _stacked(x: PyTree, f: Any, eq: Any, ineq: Any, calls: Any, *args: Any) -> tuple[Any, ...]:
    """Return `(f, eq, ineq)`, and then the values of SciPy's constraints if there are any."""
    value = as_array(f(x, *args))
    if jnp.size(value) != 1:
        raise ValueError(f"`f` must return one number; got shape {jnp.shape(value)}.")
    parts = [None if c is None else c(x, *(args if takes else ())) for c, takes in (eq, ineq)]
    if calls:
        parts.append(tuple(value_of(call, x) for call in calls))
    stacked: tuple[Any, ...] = as_inexact((jnp.reshape(value, ()), *parts))
    if is_complex(stacked):
        raise TypeError("`f` and the constraints must return real numbers. Split the two parts.")
    return stacked


def _shapes(c: Call, x: PyTree) -> Any:
    """Return the shapes of `c(x)`. Even a repeated `eval_shape` takes as long as a small solve."""
    leaves, structure = jax.tree.flatten((c, x))
    key = structure, jax.enable_x64.value, *map(jax.typeof, leaves)
    return _SHAPES.get(key, lambda: jax.eval_shape(Call.__call__, c, x))


def _may_suit_barrier(problem: Problem, settings: Settings) -> bool:
    return may_suit_barrier(
        settings,
        size_of(problem._x0),
        lambda: size_of(_shapes(problem._c, problem._x0)[1]),
        sparse=problem._pattern is not None,
    )


def _minimize(problem: Problem, settings: Settings) -> Minimum:
    if problem._chart is not None:
        return in_charts(_solve, _conclude, problem, settings)
    return _conclude(problem, *_solve(problem, settings))


def _solve(problem: Problem, settings: Settings) -> tuple[Solution, Round]:
    """Return the solution, which has no derivative yet, and the rest of the last round."""
    end = run_loop(_last_round, lambda *both: _in_one_program(*both, None), problem, settings)
    assert end.solution is not None
    return end.solution, end._replace(solution=None)


def _conclude(problem: Problem, solution: Solution, end: Round) -> Minimum:
    if runs_in_python((problem, solution)):
        return _with_multipliers(solution, end.violation)
    return _differentiable(problem, end._replace(solution=solution))


def _last_round(problem: Problem, settings: Settings) -> Round:
    """Solve a program outside `jit`, and compile only the stages that it reaches."""
    with solver_config():
        barrier = _may_suit_barrier(problem, settings)
        if not barrier and (stepwise := Stepwise.of(problem, settings)) is not None:
            return solve_with_penalties_stepwise(stepwise, settings)
    if not barrier:
        return _in_one_program(problem, settings, None)
    # The penalty method is compiled only if the barrier fails.
    first = _barrier_round(problem, settings)
    return _in_one_program(problem, settings, first) if first.going else first


@compiled
def _barrier_round(problem: Problem, settings: Settings) -> Round:
    return barrier_round(problem._composite(), settings)


@compiled
def _in_one_program(problem: Problem, settings: Settings, first: Round | None) -> Round:
    composite, barrier = problem._composite(), _may_suit_barrier(problem, settings)

    def solve() -> Round:
        start = first or (barrier_round(composite, settings) if barrier else first_round(composite))
        return solve_with_penalties(composite, settings, start)

    return run_as_one_kernel(solve, large=barrier or problem._pattern is not None)


@compiled
def _differentiable(problem: Problem, end: Round) -> Minimum:
    assert end.solution is not None
    solution = with_derivatives(penalized(problem._composite(), end.weights), end.solution)
    return _with_multipliers(solution, end.violation)


@compiled_small
def _with_multipliers(solution: Solution, violation: jax.Array) -> Minimum:
    eq, ineq = jax.tree.map(jnp.negative, solution.dual[1:])
    return Minimum(
        **vars(solution),
        eq_multipliers=eq,
        ineq_multipliers=jax.tree.map(lambda m: jnp.where(m > 0, m, 0), ineq),
        violation=violation,
    )
