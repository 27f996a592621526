"""The general entry point."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from .._core.trees import PyTree
from .._derivatives.rule import with_derivatives
from .._execution.kernel import run_as_one_kernel
from .._linearization.call import traced_call
from .._linearization.patterns import sparsity_of
from .._linearization.problem import Problem, as_unknowns, check_call
from .._methods.base import Method
from .._methods.driver import Carry, Loop, Settings, iterate
from .._methods.stepwise.loop import Stepwise, runs_in_python
from .._runtime.cache import known_primals
from .._runtime.sharding import on_their_device
from .._runtime.solver_config import solver_config
from .._solution import Solution
from .auxiliary import with_aux, without_aux
from .charts import in_charts
from .compiled import compiled, finish
from .scipy_names import check_options
from .starts import with_starts


@on_their_device
def solve(
    c: Callable[..., PyTree],
    x0: PyTree,
    h: Any,
    g: Any = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    key: jax.Array | None = None,
    starts: int | None = None,
    sparse: Any = False,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a stationary point of `g(x) + h(c(x, *args))`.

    >>> import jax.numpy as jnp
    >>> import proxlin_jax as pl
    >>> t = jnp.arange(5.0)
    >>> y = (2 * jnp.exp(-0.5 * t)).at[2].set(9.0)  # one outlier
    >>> def misfit(x, t, y):
    ...     return x[0] * jnp.exp(-x[1] * t) - y
    >>> solution = pl.solve(misfit, [1.0, 1.0], pl.L1Norm(), args=(t, y))
    >>> print(solution.success, solution.x.round(4))
    True [2.  0.5]

    Args:
        c: A smooth function `c(x, *args)` that returns a pytree of real or complex arrays. It is
            evaluated only inside the domain of `g`. Each call traces it afresh, and compiles only
            if its operations, its Python numbers or the shapes of its arrays are new.
        x0: The start: an array or a pytree of arrays, real or complex. A list of numbers becomes
            one array. A start outside the domain of `g` is projected onto it. An earlier `Solution`
            gives a warm start, with its dual point and step size. jaxlie's groups and a `Manifold`
            stay on their manifolds.
        h: A finite convex function of `c(x)`, or a pytree of them with one per subtree.
        g: The same for `x`, except that it may be or include a set. None means 0.
        args: Further arguments of `c`. Arrays and floats are traced; anything else is static.
        has_aux: Whether `c` returns `(output, aux)`, where `aux` is any pytree of arrays. Its value
            at the solution is the result's `aux`, which can be differentiated like `x`.
        method: The outer method. None means `Adaptive()`.
        rtol: Stop once an undamped step would change both `x` and the objective by less than this
            share. It defaults to the square root of the precision. With 0, the solve goes on until
            rounding stops its progress.
        atol: Also stop once `stationarity` is at most this.
        max_steps: The most outer steps. None means the method's own limit, 1000 by default.
        key: A random key, for `starts` and a method's random choices. None means a fixed one.
        starts: Solve from `x0` and from `starts − 1` random points around it, and return the best.
            They fill the finite ranges of a `Box`. The result's `reached` counts those as good.
        sparse: True detects the Jacobian's sparsity pattern, and a matrix gives it. The solve then
            uses the sparse factorisation that suits the pattern.
        history: Whether to record the course of the solve.
        progress: Whether to draw a progress bar on the standard error stream.

    Returns:
        The best point found and its status. Outside `jit` and `vmap` a failure also warns.
    """
    check_options({"key": key, "history": history, "progress": progress})
    settings = Settings.of(method, rtol, atol, max_steps, key, history, progress)
    problem = Problem(without_aux("c", c, has_aux), x0, h, g, args=args, sparse=sparse)
    solution = finish(with_starts(run, starts), problem, settings)
    return with_aux(solution, c, args) if has_aux else solution


def run(problem: Problem, settings: Settings) -> Solution:
    """Solve. Outside `jit` and `vmap`, compile no more than this solve turns out to need."""
    if problem._chart is not None:
        return in_charts(_run_in_chart, _conclude_in_chart, problem, settings)
    if (primals := known_primals((problem, settings))) is not None:
        with jax.core.eval_context():
            solution = run(*primals)
        return _differentiable(problem, solution)
    with solver_config():
        if (stepwise := Stepwise.of(problem, settings)) is not None:
            return stepwise.restored(stepwise.solve(settings))
    if settings.progress or not runs_in_python((problem, settings)):
        return _in_one_program(problem, settings)
    # A factorisation is compiled only if a matrix-free start hands over to it.
    solution, unfinished, carry = _first_phase(problem, settings)
    return _second_phase(problem, settings, carry) if unfinished else solution


def _run_in_chart(problem: Problem, settings: Settings) -> tuple[Solution, None]:
    return run(problem, settings), None


def _conclude_in_chart(problem: Problem, solution: Solution, _: None) -> Solution:
    return solution if runs_in_python(problem) else _differentiable(problem, solution)


@compiled
def _in_one_program(problem: Problem, settings: Settings) -> Solution:
    """Solve, and attach the derivative rule."""
    composite, large = problem._composite(), problem._pattern is not None
    solution = run_as_one_kernel(lambda: iterate(composite, settings), large=large)
    return with_derivatives(composite, solution)


@compiled
def _differentiable(problem: Problem, solution: Solution) -> Solution:
    return with_derivatives(problem._composite(), solution)


@compiled
def _first_phase(problem: Problem, settings: Settings) -> tuple[Solution, Any, Carry | None]:
    """Return the solution so far, whether a second phase must follow, and what that starts from."""
    loop = Loop(problem._composite(), settings)

    def solve() -> tuple[Solution, Any, Carry | None]:
        carry = loop.run(loop.phases[0], loop.begin())
        if len(loop.phases) == 1:
            return loop.conclude(carry), None, None
        return loop.conclude(carry), loop.going(carry), carry

    return run_as_one_kernel(solve)


@compiled
def _second_phase(problem: Problem, settings: Settings, carry: Carry) -> Solution:
    loop = Loop(problem._composite(), settings)
    return loop.conclude(loop.run(loop.phases[1], carry))


def sparsity(c: Callable[..., PyTree], x0: PyTree, *, args: tuple[Any, ...] = ()) -> Any:
    """Return the pattern that `sparse=True` detects, as a SciPy sparse array of Booleans.

    It has a row for each real number of `c(x)` and a column for each of `x`, in the order of their
    leaves. It holds for these integers in `args`, and for any floating-point numbers there.

    >>> import proxlin_jax as pl
    >>> pl.sparsity(lambda x: x[1:] * x[:-1], [1.0, 2.0, 3.0]).toarray().astype(int)
    array([[1, 1, 0],
           [0, 1, 1]])
    """
    check_call("c", c, args)
    x0 = as_unknowns(x0)
    return sparsity_of(traced_call(c, x0, args), x0).copy()
