"""Compiling a whole small solve into one CPU kernel.

XLA's CPU runtime launches each fused operation on its own, which for a small problem costs several
times more than the arithmetic. XLA avoids that for its own tiny loops by marking them with the
attributes below. The kernel can hold only plain arithmetic on small arrays, and the marks are not
a stable interface, so any other program, device or version of JAX takes the ordinary route.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from .jaxprs import equations, hoist
from .tuning import evaluate_tuned

T = TypeVar("T")
_Program = Callable[[list[Any]], list[Any]]

_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
_CHECKED_VERSIONS = ((0, 10), (0, 11), (0, 12))
# From this size on, XLA may hand an operation to a library, which the kernel could not call.
_TOO_MANY_ENTRIES = 4096
# The time to compile one function grows much faster than its length.
_MOST_OPERATIONS = 12_000
_PLAIN = frozenset(
    [
        "abs",
        "acos",
        "acosh",
        "add",
        "add_any",
        "and",
        "argmax",
        "argmin",
        "asin",
        "asinh",
        "atan",
        "atan2",
        "atanh",
        "broadcast_in_dim",
        "cbrt",
        "ceil",
        "clamp",
        "closed_call",
        "complex",
        "concatenate",
        "cond",
        "conj",
        "convert_element_type",
        "copy",
        "copy_p",
        "cos",
        "cosh",
        "custom_jvp_call",
        "custom_vjp_call",
        "div",
        "dot_general",
        "dynamic_slice",
        "dynamic_update_slice",
        "eq",
        "erf",
        "erfc",
        "exp",
        "exp2",
        "expm1",
        "floor",
        "gather",
        "ge",
        "gt",
        "imag",
        "integer_pow",
        "iota",
        "is_finite",
        "jit",
        "le",
        "log",
        "log1p",
        "logistic",
        "lt",
        "max",
        "min",
        "mul",
        "ne",
        "neg",
        "not",
        "or",
        "pad",
        "platform_index",
        "pow",
        "real",
        "reduce_and",
        "reduce_max",
        "reduce_min",
        "reduce_or",
        "reduce_prod",
        "reduce_sum",
        "rem",
        "reshape",
        "rev",
        "round",
        "rsqrt",
        "scan",
        "select_n",
        "sign",
        "sin",
        "sinh",
        "slice",
        "split",
        "sqrt",
        "square",
        "squeeze",
        "stack",
        "stop_gradient",
        "sub",
        "tan",
        "tanh",
        "tile",
        "transpose",
        "unstack",
        "while",
        "xor",
    ]
)


def run_as_one_kernel(function: Callable[[], T]) -> T:
    """Return `function()` with no derivative, compiled as one kernel if it qualifies."""
    program, captured = hoist(function)
    captured = jax.lax.stop_gradient(captured)
    supported = jax.default_backend() == "cpu" and jax.__version_info__[:2] in _CHECKED_VERSIONS
    operations = list(equations(program.jaxpr))
    if not (supported and len(operations) <= _MOST_OPERATIONS and all(map(_is_plain, operations))):
        return cast(T, program(captured))
    tuned, inputs = hoist(lambda: evaluate_tuned(program.jaxpr, captured))
    return cast(T, jax.tree.unflatten(program.structure, _marked(tuned)(inputs)))


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general" and min(variable.aval.ndim for variable in equation.invars) > 1:
        return False
    sizes = (variable.aval.size for variable in (*equation.invars, *equation.outvars))
    return name in _PLAIN and all(size < _TOO_MANY_ENTRIES for size in sizes)


def _marked(program: _Program) -> _Program:
    """Return the program as a kernel. Under `vmap` the kernel loops over the members."""
    compiled = jax.jit(program)

    @jax.custom_batching.custom_vmap
    def kernel(inputs: list[Any]) -> list[Any]:
        # Marking a value marks the operation that made it: here, the whole call.
        return [set_xla_metadata(output, **_MARKS) for output in compiled(inputs)]

    @kernel.def_vmap
    def _(size: int, batched: list[list[bool]], inputs: list[Any]) -> tuple[list[Any], list[bool]]:
        def in_turn(inputs: list[Any]) -> list[Any]:
            own = {k: array for k, array in enumerate(inputs) if batched[0][k]}
            outputs: list[Any] = jax.lax.map(
                lambda own: compiled([own.get(k, array) for k, array in enumerate(inputs)]), own
            )
            return outputs

        outputs = _marked(in_turn)(inputs)
        return outputs, [True] * len(outputs)

    return kernel
