"""Compiling a whole small solve into one CPU kernel.

XLA's CPU runtime launches each fused operation on its own, which for a small problem costs several
times more than the arithmetic. XLA avoids that for a small loop, by marking a call to be emitted as
one function. JAX 0.12 does so for a whole solve, and needs no help. JAX 0.10.2 does so only for
tiny loops, so there this module sets the mark itself. XLA does not check a call that someone else
has marked, and aborts the process on one that it cannot emit. Three rules prevent that.

1. Every parameter of the call is still read after XLA has optimised it. The emitter lists the
   buffers that the call's operations touch, and then looks up each parameter in that list. A
   parameter loses its readers if they are simplified away, if it is empty, or if its operand is a
   constant, which XLA then copies into the call. So the call returns its parameters, none is
   empty, and a barrier outside the call hides which are constant (see `kernel_primitive`).
2. The call holds only what the emitter can write without a library: listed primitives, on small
   arrays of ordinary numbers, with no product of two matrices.
3. It is compiled for one device, by the jaxlib on which these rules were tested. An exported
   program may meet any jaxlib and any number of devices, so it never has the mark.

Any other program is compiled in the ordinary way, as is every program if `PROXLIN_CPU_KERNEL=0`.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib

from .._runtime.sharding import varies
from .._tracing.allow_lists import ARITHMETIC, CALLS, CONTROL_FLOW, has_plain_types
from .._tracing.jaxprs import Hoisted, equations, hoist
from .._tracing.primitives import CALLBACKS

T = TypeVar("T")

_ALLOWED = ARITHMETIC | CALLS | CONTROL_FLOW
# From this size on, XLA may hand an operation to a library, which the kernel could not call.
_TOO_MANY_ENTRIES = 4096
# The time to compile one function grows much faster than its length.
_MOST_OPERATIONS = 12_000


def takes_the_mark() -> bool:
    """Tell whether this is the one version of JAX that needs the mark, and was tested with it."""
    return jax.__version__ == jaxlib.__version__ == "0.10.2"


def run_as_one_kernel(function: Callable[[], T], *, large: bool = False, uneven: bool = False) -> T:
    """Return `function()` with no derivative, compiled as one kernel if it qualifies.

    On a CPU the members of a batch run in turn if they are marked, and in two more cases. `large`
    says that a single problem keeps the CPU busy. `uneven` says that the length of its inner loops
    varies much from member to member, so that lanes would mostly wait.
    """
    program, captured = hoist(function)
    stopped = jax.lax.stop_gradient(captured)
    operations, pure = list(equations(program.jaxpr)), not program.jaxpr.effects
    fits = pure and len(operations) <= _MOST_OPERATIONS and all(map(_fits, operations))
    fits = fits and not any(map(varies, captured))
    calls_host = any(operation.primitive.name in CALLBACKS for operation in operations)
    if pure and (calls_host or (large and _runs_on_a_cpu())):
        # Run the members in turn. Under a plain `vmap`, those that have ended would go on working.
        return cast(T, jax.custom_batching.sequential_vmap(program)(stopped))
    if not (fits and takes_the_mark()):
        in_turn = fits and uneven and _runs_on_a_cpu()
        return cast(T, (_in_turn_on_a_cpu(program) if in_turn else program)(stopped))
    # Import it only now, because it uses internals that another version of JAX may lack.
    from .kernel_primitive import bind_kernel  # noqa: PLC0415

    def with_constants(inputs: dict[int, Any]) -> Any:
        known = (a if jnp.size(a) != 0 else jnp.zeros(a.shape, a.dtype) for a in captured)
        return program([inputs.get(k, array) for k, array in enumerate(known)])

    # Put concrete arrays inside the call as constants, where XLA can fold them.
    inputs = {k: a for k, a in enumerate(stopped) if _is_unknown(captured[k])}
    outputs = bind_kernel(jax.make_jaxpr(with_constants)(inputs), *inputs.values())
    return cast(T, jax.tree.unflatten(program.structure, outputs))


def _in_turn_on_a_cpu(program: Hoisted) -> Callable[[list[Any]], Any]:
    """Choose when lowering, because a program that is traced here may be exported for a GPU."""

    def batched(_: Any, mapped: Any, inputs: list[Any]) -> tuple[Any, Any]:
        axes = ([0 if own else None for own in mapped[0]],)
        in_turn = jax.vmap(jax.custom_batching.sequential_vmap(program), axes)
        outputs = jax.lax.platform_dependent(inputs, cpu=in_turn, default=jax.vmap(program, axes))
        return outputs, jax.tree.map(lambda _: True, outputs)

    either = jax.custom_batching.custom_vmap(program)
    either.def_vmap(batched)
    return either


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
    return all(v.aval.size < _TOO_MANY_ENTRIES for v in (*equation.invars, *equation.outvars))
