"""What the analyses of a traced program need to know about JAX's primitives."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal


def names(text: str) -> frozenset[str]:
    """Return the words of a text."""
    return frozenset(text.split())


COMPARISONS = names("eq ne lt le gt ge")
# Each entry of the result is a function of the same entry of each operand, after broadcasting.
ELEMENTWISE = COMPARISONS | names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    clz complex conj convert_element_type copy cos cosh digamma div eq_to erf erf_inv erfc exp exp2
    expm1 floor igamma igamma_grad_a igammac imag integer_pow is_finite le_to lgamma log log1p
    logistic lt_to max min mul neg nextafter not one_minus_square or polygamma population_count pow
    pvary real reduce_precision regularized_incomplete_beta rem round rsqrt select_n
    sharding_constraint shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square stop_gradient sub tan tanh xor zeta
""")
# Each entry of a result is a copy of one entry of an operand.
REARRANGING = names(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)
# These also copy entries, and their operands from the given position on are the indices.
INDEXING = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
CALLBACKS = names("buffer_callback pure_callback")
# The parameter in which each kind of call keeps its body.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}
# The commonest operations on indices, which NumPy does without compiling anything.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "pvary": lambda a, **_: a,
    "lt": lambda a, b, **_: a < b,
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "squeeze": lambda a, dimensions, **_: a.squeeze(dimensions),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "slice": lambda a, start_indices, limit_indices, strides, **_: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
    "broadcast_in_dim": lambda a, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(
            a.transpose(np.argsort(broadcast_dimensions)),
            [k for k in range(len(shape)) if k not in broadcast_dimensions],
        ),
        shape,
    ),
}


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """Return a jaxpr without its constants, and those constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def is_from_jax(body: Any) -> bool:
    """Tell whether a jaxpr was traced from one of JAX's own functions."""
    source = opened(body)[0].debug_info.func_filename
    return source is not None and Path(jax.__file__).parent in Path(source).parents


def is_ref(aval: Any) -> bool:
    """Tell whether a type is that of a mutable array."""
    return hasattr(aval, "inner_aval")


def apply(equation: Any, *arrays: Any, **changes: Any) -> Any:
    """Apply an equation's primitive to any arrays, with `changes` to its parameters."""
    primitive = equation.primitive
    # The context holds the settings under which it was traced, such as those of random bits.
    with equation.ctx.manager:
        return primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))


def results_of(equation: Any, *arrays: Any, **changes: Any) -> list[Any]:
    """Like `apply`, with a list of results for every primitive."""
    results = apply(equation, *arrays, **changes)
    return list(results) if equation.primitive.multiple_results else [results]


def interpret(
    jaxpr: Any,
    inputs: Sequence[Any],
    rule: Callable[..., Sequence[Any]] = results_of,
    literal: Callable[[Any], Any] = lambda atom: atom.val,
) -> list[Any]:
    """Walk a jaxpr in order, and return the values of its results.

    The values need not be arrays. `inputs` holds the values of the constants and then of the
    arguments. `literal(atom)` returns the value of a literal, and `rule(equation, *operands)`
    returns the values of an equation's results.
    """
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, *map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def compute(equation: Any, *arrays: Any, **changes: Any) -> Any:
    """Like `apply`, for concrete arrays."""
    function = _IN_NUMPY.get(equation.primitive.name)
    if function is None or not all(isinstance(array, np.ndarray) for array in arrays):
        return apply(equation, *arrays, **changes)
    with np.errstate(all="ignore"):
        return function(*arrays, **equation.params)


def scan_counts(equation: Any) -> tuple[int, int]:
    """Return how many operands of a `scan` are constants, and how many after those are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = map(len, params["ft_in"].unpack())
    return constants, carried
