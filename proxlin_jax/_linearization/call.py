"""The user's function with its arguments, traced once and then free of the user's code."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.packing import Packed
from .._core.readings import unchanged, widened, with_first_reading
from .._core.trees import PyTree, as_inexact
from .._runtime.diffrax import with_failures_as_nan
from .._runtime.overflow import checked, guarded_call, widened_if_needed
from .._runtime.overflow_warning import after_warning, warn_of
from .._runtime.program import Traced, trace
from .._runtime.sharding import varying, with_inferred_sharding
from .finite_sum import FiniteSum
from .simulator import forget_all


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Call:
    """The function `x ↦ apply(x, *parts)`, as a pytree. `apply` is one of the package's own.

    What an entry point does to the user's result goes into an outer `Call`, where it is traced
    only when it is compiled.
    """

    apply: Callable[..., PyTree] = dataclasses.field(metadata={"static": True})
    parts: tuple[Any, ...]

    def __call__(self, x: PyTree) -> PyTree:
        """Evaluate it."""
        return self.apply(x, *self.parts)


def traced_call(function: Callable[..., PyTree], x: PyTree, args: tuple[Any, ...]) -> Call:
    """Trace `function(x, *args)` for an `x` of floating-point arrays like this one."""
    casts = unchanged, widened
    return with_first_reading(lambda args: traced_as_given(function, x, args), args, "args", casts)


def traced_as_given(function: Callable[..., PyTree], x: PyTree, args: tuple[Any, ...]) -> Call:
    """Do the same for arguments that have been converted."""
    # A grey box inside a function that JAX has cached would not notice this call.
    forget_all()
    packed = Packed.of((function, args))
    found: list[Any] = []

    def evaluate(x: PyTree, numbers: list[Any]) -> PyTree:
        function, args = dataclasses.replace(packed, numbers=numbers).unpack()
        return as_inexact(function(x, *args))

    def traced(*arguments: Any) -> None:
        found.extend(checked(trace(evaluate, *arguments), evaluate, arguments))

    try:
        # The types and the precision are those that the compiled solve will have.
        with jax.default_matmul_precision("highest"):
            with_inferred_sharding(traced, x, packed.numbers)
    except Exception as error:
        error.add_note(
            f"This happened while tracing your function with unknowns like the start, of shapes "
            f"{jax.tree.map(jnp.shape, x)}. It must accept those and any `args`, use `jax.numpy` "
            "and `jnp.where` on them, and return arrays. Wrap NumPy code in `GreyBox`. Pass a "
            "pandas column or a masked array as an argument: one that is captured is not converted."
        )
        raise
    program, overflows = found
    return Call(_evaluate, (program, packed.numbers, warn_of(overflows)))


def _evaluate(x: PyTree, function: Traced, numbers: list[Any], warned: Any) -> PyTree:
    return _as_in_a_solve(function, *varying((after_warning(warned, x), numbers)))


def _as_in_a_solve(function: Traced, *arguments: Any) -> PyTree:
    """Evaluate with the two departures from plain JAX that change a value."""
    return guarded_call(*with_failures_as_nan(function, arguments))


def traced_sum(c: FiniteSum, x: PyTree, args: tuple[Any, ...]) -> tuple[Call, Any]:
    """Trace a finite sum. Also return it with a traced component, paired with its data."""
    found = {}

    def inexact(*arguments: Any) -> PyTree:
        return as_inexact(c.component(*arguments))

    def dtypes(data: Any) -> tuple[Any, ...]:
        return tuple(jax.typeof(leaf).dtype for leaf in jax.tree.leaves(data))

    def component(x: PyTree, *row: Any) -> PyTree:
        plain = trace(inexact, x, *row)
        found[dtypes(row)] = plain, jax.tree.map(jax.typeof, (x, *row))
        return plain(x, *row)

    call = traced_call(dataclasses.replace(c, component=component), x, args)
    plain, types = found[dtypes(data := call.parts[1])]
    traced = jax.tree_util.Partial(_as_in_a_solve, widened_if_needed(plain, inexact, types))
    return call, (dataclasses.replace(c, component=traced), data)
