"""The primitives and the types that the rewrites are known to handle.

Anything that is not listed here is left as the user wrote it.
"""

from typing import Any

import numpy as np

from .jaxprs import equations
from .primitives import is_from_jax, names

_DTYPES = frozenset(map(np.dtype, names("? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16")))
_ENTRYWISE = names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp complex conj convert_element_type cos cosh div eq erf erfc exp exp2 expm1 floor ge gt
    imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rem
    round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor
""")
_REDUCTIONS = names("""
    argmax argmin dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
""")
_MOVES = names("""
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather iota pad reshape
    rev slice split squeeze stack tile transpose unstack
""")
ARITHMETIC = _ENTRYWISE | _REDUCTIONS | _MOVES
CALLS = names("closed_call custom_jvp_call custom_vjp_call custom_vmap_call jit")
CONTROL_FLOW = names("cond empty2 platform_index reduce scan while")
# `vmap` turns a dynamic slice into a gather, whose transpose treats a bad index differently.
_BATCHABLE = (ARITHMETIC - names("dynamic_slice dynamic_update_slice")) | names("""
    bessel_i0e bessel_i1e cumsum digamma erf_inv jit lgamma pvary
""")


def has_plain_types(equation: Any) -> bool:
    """Tell whether an equation's arrays all have fixed shapes, and hold ordinary numbers."""
    types = (variable.aval for variable in (*equation.invars, *equation.outvars))
    return all(map(is_plain_type, types))


def is_plain_type(aval: Any) -> bool:
    """Tell whether an array has a fixed shape and an ordinary dtype: no keys or half precision."""
    return getattr(aval, "dtype", None) in _DTYPES and all(isinstance(n, int) for n in aval.shape)


def can_batch(equation: Any) -> bool:
    """Tell whether `vmap` of an equation surely gives each member's own values and derivatives."""
    inner = (equation, *equations(list(equation.params.values())))
    return all(
        has_plain_types(part) and (part.primitive.name in _BATCHABLE or _is_rule_of_jax(part))
        for part in inner
    )


def _is_rule_of_jax(equation: Any) -> bool:
    """Tell whether this is a `custom_jvp` function of JAX's own, like `softplus`.

    A user's rule could do anything, so it is not known to be safe to batch.
    """
    is_custom = equation.primitive.name == "custom_jvp_call"
    return is_custom and is_from_jax(equation.params["call_jaxpr"])
