"""Compiling a whole small solve into one CPU kernel.

XLA's CPU runtime launches each fused operation on its own, which for a small problem costs several
times more than the arithmetic. XLA avoids that for its own tiny loops by marking them with the
attributes below. The kernel can hold only plain arithmetic on small arrays, and the marks are not
a stable interface, so any other program, device or version of JAX takes the ordinary route.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from .jaxprs import equations, hoist

T = TypeVar("T")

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
    supported = jax.default_backend() == "cpu" and jax.__version_info__[:2] in _CHECKED_VERSIONS
    operations = list(equations(program.jaxpr))
    plain = supported and len(operations) <= _MOST_OPERATIONS and all(map(_is_plain, operations))
    result: T = (_marked(program) if plain else program)(jax.lax.stop_gradient(captured))
    return result


def _is_plain(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general" and min(variable.aval.ndim for variable in equation.invars) > 1:
        return False
    sizes = (variable.aval.size for variable in (*equation.invars, *equation.outvars))
    return name in _PLAIN and all(size < _TOO_MANY_ENTRIES for size in sizes)


def _marked(program: Callable[[list[Any]], Any]) -> Any:
    compiled = jax.jit(program)

    @jax.custom_batching.sequential_vmap
    def kernel(inputs: list[Any]) -> Any:
        (first, *rest), structure = jax.tree.flatten(compiled(inputs))
        # Marking a value marks the operation that made it: here, the whole call.
        return jax.tree.unflatten(structure, [set_xla_metadata(first, **_MARKS), *rest])

    return kernel
