"""`has_aux=True`: the solve sees only the output, and `aux` is computed once, at its solution."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .._core.conversion import ARRAY_TYPES, as_array, check_flag
from .._core.packing import Packed
from .._core.readings import unchanged, widened, with_first_reading
from .._core.trees import PyTree
from .._linearization.finite_sum import FiniteSum
from .._linearization.problem import check_call
from .._runtime.sharding import varying, with_inferred_sharding
from .._solution import Solution
from .._tracing.diffrax import with_failures_as_nan
from .._tracing.overflow import checked, guarded_call
from .._tracing.program import Traced, trace
from .compiled import compiled_small

S = TypeVar("S", bound=Solution)


def without_aux(name: str, function: Any, has_aux: bool) -> Any:
    """Return a function of the same arguments that gives only the output."""
    check_flag(has_aux, "has_aux")
    check_call(name, function, ())
    if not has_aux:
        return function
    if isinstance(function, FiniteSum):
        return FiniteSum(without_aux(name, function.component, has_aux))
    return jax.tree_util.Partial(_output, name, function)


def _output(name: str, function: Callable[..., Any], /, *arguments: Any) -> PyTree:
    pair = function(*arguments)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"With `has_aux=True`, `{name}` must return a pair `(output, aux)`; got "
            f"{jax.tree.structure(pair)}."
        )
    for leaf in jax.tree.leaves(pair[1]):
        if not isinstance(as_array(leaf), (*ARRAY_TYPES, int, float, complex)):
            raise TypeError(
                f"With `has_aux=True`, `aux` must be a pytree of arrays; found {leaf!r}."
            )
    return pair[0]


def with_aux(solution: S, function: Callable[..., Any], args: tuple[Any, ...]) -> S:
    """Return the solution with the `aux` of `function(solution.x, *args)`.

    The arguments are read and the function is traced as in the solve, except that integers in the
    result stay integers.
    """
    found: list[Traced] = []

    def attempt(args: tuple[Any, ...]) -> PyTree:
        packed = Packed.of((function, args))

        def aux(x: PyTree, numbers: list[Any]) -> PyTree:
            function, args = dataclasses.replace(packed, numbers=numbers).unpack()
            return jax.tree.map(as_array, function(x, *args)[1])

        def traced(*arguments: Any) -> None:
            found.append(checked(trace(aux, *arguments), aux, arguments)[0])

        with jax.default_matmul_precision("highest"):
            with_inferred_sharding(traced, solution.x, packed.numbers)
        return packed.numbers

    numbers = with_first_reading(attempt, args, "args", (unchanged, widened))
    return dataclasses.replace(solution, aux=_evaluated(found[-1], solution.x, numbers))


@compiled_small
def _evaluated(function: Traced, *arguments: Any) -> PyTree:
    return guarded_call(*with_failures_as_nan(function, varying(arguments)))
