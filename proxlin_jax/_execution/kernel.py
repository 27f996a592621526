"""Compiling a whole small solve into one CPU kernel.

XLA's CPU runtime launches each fused operation on its own, which for a small problem costs several
times more than the arithmetic. From JAX 0.12 on, XLA avoids that: it emits a loop that calls no
library as one function. JAX 0.10.2 does the same for a call that has a mark (see `mark.py`).

Such a kernel solves one problem as fast as a lane does, and compiles in half the time. So on a CPU
the members of a batch go through it in turn. Any other program is compiled in the ordinary way, as
is every program if `PROXLIN_CPU_KERNEL=0`.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib

from .._core import routing
from .._runtime.sharding import varies
from .._tracing.allow_lists import ARITHMETIC, CALLS, CONTROL_FLOW, has_plain_types
from .._tracing.jaxprs import equations, hoist
from .._tracing.primitives import CALLBACKS

T = TypeVar("T")

_ALLOWED = ARITHMETIC | CALLS | CONTROL_FLOW


def takes_the_mark() -> bool:
    """Tell whether this is the one version of JAX that needs the mark, and was tested with it."""
    return jax.__version__ == jaxlib.__version__ == "0.10.2"


def run_as_one_kernel(function: Callable[[], T], *, large: bool = False) -> T:
    """Return `function()` with no derivative, compiled as one kernel if it qualifies.

    `large` says that a single problem keeps the CPU busy, so that a batch gains nothing from lanes.
    """
    program, captured = hoist(function)
    stopped = jax.lax.stop_gradient(captured)
    operations, pure = list(equations(program.jaxpr)), not program.jaxpr.effects
    calls_host = any(operation.primitive.name in CALLBACKS for operation in operations)
    if pure and (calls_host or (large and _runs_on_a_cpu())):
        # Run the members in turn. Under a plain `vmap`, those that have ended would go on working.
        return cast(T, jax.custom_batching.sequential_vmap(program)(stopped))
    fits = pure and len(operations) <= routing.MOST_KERNEL_OPERATIONS
    fits = fits and all(map(_fits, operations))
    if not fits or any(map(varies, captured)) or (bind := kernel_binder()) is None:
        return cast(T, program(stopped))

    def with_constants(inputs: dict[int, Any]) -> Any:
        known = (a if jnp.size(a) != 0 else jnp.zeros(a.shape, a.dtype) for a in captured)
        return program([inputs.get(k, array) for k, array in enumerate(known)])

    # Put concrete arrays inside the kernel as constants, where XLA can fold them.
    inputs = {k: a for k, a in enumerate(stopped) if _is_unknown(captured[k])}
    outputs = bind(jax.make_jaxpr(with_constants)(inputs), *inputs.values())
    return cast(T, jax.tree.unflatten(program.structure, outputs))


@functools.cache
def kernel_binder() -> Callable[..., list[Any]] | None:
    """Return the function that evaluates a jaxpr as a kernel, or None if this JAX makes none."""
    if not (takes_the_mark() or jax.__version_info__ >= (0, 12)):
        return None
    try:
        from .kernel_primitive import bind_kernel  # noqa: PLC0415
    except (ImportError, AttributeError, TypeError):  # JAX has changed how primitives are defined.
        return None
    return functools.partial(bind_kernel, marked=takes_the_mark())


def _runs_on_a_cpu() -> bool:
    return jax.default_backend() == "cpu" and os.environ.get("PROXLIN_CPU_KERNEL") != "0"


def _is_unknown(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer) and array.size != 0


def _fits(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _ALLOWED or not has_plain_types(equation):
        return False
    if name == "dot_general" and min(variable.aval.ndim for variable in equation.invars) > 1:
        return False
    if name in ("clamp", "max", "min") and equation.outvars[0].aval.dtype.kind in "bc":
        return False  # XLA joins `max` and `min` into a clamp, which it emits only for reals.
    sizes = (variable.aval.size for variable in (*equation.invars, *equation.outvars))
    return all(size < routing.FEWEST_ENTRIES_FOR_LIBRARY for size in sizes)
