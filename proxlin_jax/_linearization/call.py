"""Tracing the user's function with its arguments, so that the solve need not call it again."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.manifolds import described
from .._core.packing import Packed
from .._core.readings import unchanged, widened, with_first_reading
from .._core.trees import PyTree, as_inexact
from .._runtime.sharding import varying, with_inferred_sharding
from .._tracing.diffrax import with_failures_as_nan
from .._tracing.overflow import checked, guarded_call, widened_if_needed
from .._tracing.overflow_warning import after_warning, warn_of
from .._tracing.program import Traced, trace
from .finite_sum import FiniteSum
from .simulator import forget_all


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Call:
    """The function `x ↦ apply(x, *parts)`, as a pytree. `apply` is a function of this package.

    An entry point that transforms the user's result, for example by a loss, wraps the user's `Call`
    in another. The outer `apply` is then traced once for each compilation, and not on every call.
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
    """Like `traced_call`, for `args` that are already converted."""
    # A grey box clears its cache when it is traced, but JAX may not trace it again if it is inside
    # a jitted function. So clear all their caches here.
    forget_all()
    packed = Packed.of((function, args))
    found: list[Any] = []

    def evaluate(x: PyTree, numbers: list[Any]) -> PyTree:
        function, args = dataclasses.replace(packed, numbers=numbers).unpack()
        return as_inexact(function(x, *args))

    def traced(*arguments: Any) -> None:
        found.extend(checked(trace(evaluate, *arguments), evaluate, arguments))

    try:
        # Trace with the same sharding and matrix precision as the compiled solve.
        with jax.default_matmul_precision("highest"):
            with_inferred_sharding(traced, x, packed.numbers)
    except Exception as error:
        error.add_note(
            f"This happened while tracing your function with unknowns like the start, of shapes "
            f"{described(x, jnp.shape)}. It must accept those and any `args`, use `jax.numpy` "
            "and `jnp.where` on them, and return arrays. Wrap NumPy code in `GreyBox`. Pass a "
            "pandas column or a masked array as an argument: one that is captured is not converted."
        )
        raise
    program, overflows = found
    return Call(_evaluate, (program, packed.numbers, warn_of(overflows)))


def _evaluate(x: PyTree, function: Traced, numbers: list[Any], warned: Any) -> PyTree:
    return _as_in_a_solve(function, *varying((after_warning(warned, x), numbers)))


def _as_in_a_solve(function: Traced, *arguments: Any) -> PyTree:
    """Evaluate `function`, redoing integer overflows and turning failed integrations into NaN."""
    return guarded_call(*with_failures_as_nan(function, arguments))


def traced_sum(c: FiniteSum, x: PyTree, args: tuple[Any, ...]) -> tuple[Call, Any]:
    """Trace a finite sum.

    Return the `Call` of the whole sum, and the pair of a `FiniteSum` whose component is traced and
    its data. The incremental subsolvers use that pair to evaluate single components.
    """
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
