"""Recognising a traced program that was seen before.

Programs with equal fingerprints must have equal values and derivatives. So if a program holds
something that cannot be inspected, such as a Python function that JAX will call while compiling,
its fingerprint is equal to no other.
"""

import enum
import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from .._runtime.cache import PREFIX
from .diffrax import check_messages, has_generic_rule, is_result_holder
from .primitives import interpret, results_of
from .snapshots import detach, detach_pullback, forward_rule

_PLAIN = (type(None), int, str, bytes, type, np.dtype, enum.Enum, jax.sharding.Mesh)
# The parameters that hold each custom derivative's Python code.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
# These parameters can be compared by identity. A callback is called anew on every run, a
# checkpoint's policy changes no value, and a random generator's implementation never changes.
_BY_IDENTITY = ("callback", "policy", "impl")
# The derivative of a solution takes up to three derivatives of `c`.
_HIGHEST_ORDER = 3

# JAX reuses one jaxpr for all calls of a jitted function, such as those of `jax.numpy`. So cache
# the description of each jaxpr, for each `order`.
_known: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()


class Fingerprint:
    """A nest of tuples that is hashed only once."""

    __slots__ = ("_hash", "_parts")

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Fingerprint) and self._hash == other._hash
        return alike and self._parts == other._parts  # type: ignore[attr-defined]


def fingerprint(jaxpr: Any, order: int = 0) -> Fingerprint:
    """Describe a jaxpr, apart from the values of its constants and arguments.

    `order` is the number of custom derivative rules that enclose the jaxpr.
    """
    # A variable is described by the position of its type in `parts`.
    parts: list[Hashable] = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)]

    def record(equation: Any, *operands: Hashable) -> range:
        parts.append((equation.primitive, operands, equation.ctx, _parameters(equation, order)))
        first = len(parts)
        parts.extend([variable.aval for variable in equation.outvars])
        return range(first, len(parts))

    results = interpret(jaxpr, range(len(parts)), record, lambda a: (a.aval, content(a.val)))
    return Fingerprint(len(jaxpr.constvars), *parts, tuple(results))


def content(array: Any) -> Hashable:
    """Describe the numbers of an array, to the bit."""
    if isinstance(array, jax.Array):
        if isinstance(array, jax.core.Tracer) or not array.is_fully_addressable:
            return object()
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.core.eval_context():
                return array.dtype, content(jax.random.key_data(array))
    elif not isinstance(array, np.ndarray | np.generic | int | float | complex):
        return object()
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, hashlib.blake2b(data).digest() if array.ndim else data


def _parameters(equation: Any, order: int) -> Hashable:
    parameters, code = equation.params, _RULES.get(equation.primitive.name, ())
    if equation.primitive.name == "jit" and parameters["name"].startswith(PREFIX):
        # The package's cache gives the same jaxpr for the same program, so compare it by identity.
        _known.setdefault(parameters["jaxpr"], {}).setdefault(order, object())
    if is_result_holder(parameters.get("flatten")):
        # Equinox passes the constants of these jaxprs as operands.
        static = (
            _with_constants(a, (), order) if isinstance(a, Jaxpr) else a
            for a in parameters["static"]
        )
        parameters = {**parameters, "static": tuple(static), "flatten": None}
    described = tuple(
        (name, _identity(value) if name in _BY_IDENTITY else _describe(value, order))
        for name, value in parameters.items()
        if name not in code
    )
    return (described, _derivative(equation, order)) if code else described


def _identity(value: Any) -> Hashable:
    # Equinox makes new callbacks in every trace, which differ only in their messages.
    return check_messages(value) or (value if _is_hashable(value) else object())


def _describe(value: Any, order: int) -> Hashable:
    if isinstance(value, (*_PLAIN, Fingerprint)) or type(value) is object:
        return value
    if isinstance(value, tuple | list):
        return type(value), *(_describe(item, order) for item in value)
    if hasattr(value, "eqns"):
        return _nested(value, order)
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        return content(value)
    package = type(value).__module__.partition(".")[0]
    inert = package in ("jax", "jaxlib") or isinstance(value, frozenset)
    is_code = callable(value) or hasattr(value, "call_wrapped")
    return value if inert and not is_code and _is_hashable(value) else object()


def _nested(closed: Any, order: int) -> Hashable:
    known = _known.setdefault(closed, {})
    if order not in known:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known[order] = _with_constants(jaxpr, constants, order)
    return known[order]


def _with_constants(jaxpr: Any, constants: Any, order: int) -> Hashable:
    detach(jaxpr, constants)
    return Fingerprint(fingerprint(jaxpr, order), *map(content, constants))


def _derivative(equation: Any, order: int) -> Hashable:
    """Describe a custom derivative by its trace, since it may read values that `c` does not.

    A rule usually calls its own function, but that call cannot be distinguished from a call to
    another function with the same source. So nested rules are always traced, up to
    `_HIGHEST_ORDER`.
    """
    try:
        if order == _HIGHEST_ORDER or has_generic_rule(equation):
            return None
        rule = _with_constants(*forward_rule(equation), order + 1)
        if equation.primitive.name == "custom_jvp_call":
            return rule
        detach_pullback(equation)
        pullback = _pullback(equation)
        return rule, _with_constants(pullback.jaxpr, pullback.consts, order + 1)
    except Exception:
        # The solve reports the error, if it needs this derivative.
        return object()


def _pullback(equation: Any) -> Any:
    types = [atom.aval for atom in equation.invars]
    moving = [
        k
        for k, kind in enumerate(types)
        if k >= equation.params["num_consts"] and jnp.issubdtype(kind.dtype, jnp.inexact)
    ]

    def differentiated(*operands: Any) -> Any:
        def function(values: dict[int, Any]) -> list[Any]:
            results = results_of(equation, *(values.get(k, a) for k, a in enumerate(operands)))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        results, pullback = jax.vjp(function, {k: operands[k] for k in moving})
        return pullback(results)

    return jax.make_jaxpr(differentiated)(*types)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
