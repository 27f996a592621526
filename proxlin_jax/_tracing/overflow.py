"""Guarding a user's function against integers that wrap around.

The function is traced with the dtypes that it was given, and nothing changes unless an integer
wraps. If one does, `integers.py` redoes the arithmetic in floating point. For 8 and 16 bits that is
not enough, because the trace is already wrong: JAX drops the `abs` of an unsigned array, and turns
`1000 * bytes` into `232 * bytes`. So if such integers wrap, the function is traced again with
32-bit arguments.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._runtime.cache import PREFIX, Cache
from .integers import Overflows, is_integer, is_short, staged, without_wraparound
from .jaxprs import equations
from .primitives import interpret, is_ref, names, results_of
from .program import Traced, trace

_CHECKS = Cache(64)
# The results of these depend on the width of an integer, whether or not it has wrapped.
_READ_THE_WIDTH = names("bitcast_convert_type clz not population_count")
# A constant this large that appears only in the 32-bit trace comes from `iinfo`.
_HALF_THE_RANGE = 2**30 - 1


def guarded_call(function: Traced, arguments: tuple[Any, ...]) -> Any:
    """Evaluate a traced function. Its results change only where an integer would have wrapped."""
    inputs = _inputs(function, arguments)
    if any(map(is_integer, inputs)):
        evaluate = functools.partial(without_wraparound, function.program.jaxpr)
        replay, (_, overflows) = staged(evaluate, inputs)
        if overflows.redone is not None:
            return jax.tree.unflatten(function.program.structure, replay(inputs)[0])
    return function(*arguments)


def checked(
    plain: Traced, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[Traced, Overflows]:
    """Given the trace of a function, return the trace to use, and what wraps at these arguments."""
    if not any(map(is_integer, _inputs(plain, arguments))):
        return plain, Overflows()
    overflows = _overflows(plain, arguments)
    wide, has_wrapped_constant = _widened(plain, function, arguments)
    needed = True if has_wrapped_constant else _is_wrong(overflows)
    if wide is None:
        return plain, overflows | Overflows(missed=has_wrapped_constant or None)
    if not isinstance(needed, jax.core.Tracer):
        if not needed:
            return plain, overflows
        return wide, _overflows(wide, arguments) | Overflows(redone=True)
    cases = zip(_overflows(wide, arguments) | Overflows(redone=True), overflows, strict=True)
    flags = (jnp.where(needed, *(False if a is None else a for a in case)) for case in cases)
    return _switching(plain, wide, arguments), Overflows(*flags)


def widened_if_needed(
    plain: Traced, function: Callable[..., Any], types: tuple[Any, ...]
) -> Traced:
    """Return the trace that `checked` chooses, for any arguments of these types."""
    wide, has_wrapped_constant = _widened(plain, function, types)
    if wide is None:
        return plain
    return wide if has_wrapped_constant else _switching(plain, wide, types)


def _inputs(function: Traced, arguments: tuple[Any, ...]) -> list[Any]:
    return [*function.captured, *jax.tree.leaves(arguments)]


def _is_wrong(overflows: Overflows) -> Any:
    """Tell whether an integer wrapped in a way that does not look intentional."""
    return sum(flag for flag in (overflows.redone, overflows.missed) if flag is not None) > 0


def _switching(plain: Traced, wide: Traced, like: tuple[Any, ...]) -> Traced:
    def switching(*arguments: Any) -> Any:
        needed = _is_wrong(_overflows(plain, arguments))
        return jax.lax.cond(needed, wide.__call__, plain.__call__, *arguments)

    return plain if _check_of(plain, like) is None else trace(switching, *like)


@dataclasses.dataclass(frozen=True)
class _Check:
    """A compiled function that returns a program's overflows, and the indices of its inputs."""

    function: Callable[..., Overflows]
    places: list[int]


def _overflows(function: Traced, arguments: tuple[Any, ...]) -> Overflows:
    """Return NumPy flags if all that they depend on is known, and otherwise traced ones."""
    if (check := _check_of(function, arguments)) is None:
        return Overflows()
    inputs = _inputs(function, arguments)
    read = [inputs[k] for k in check.places]
    if any(isinstance(array, jax.core.Tracer) for array in read):
        return check.function(*jax.lax.stop_gradient(read))
    with jax.core.eval_context():
        return jax.tree.map(np.asarray, check.function(*read))


def _check_of(function: Traced, arguments: tuple[Any, ...]) -> _Check | None:
    """Return the part of the program that can overflow, or None if no part can."""

    def make() -> list[_Check | None]:
        closed, flags = jax.make_jaxpr(
            lambda inputs: without_wraparound(function.program.jaxpr, inputs)[1], return_shape=True
        )(inputs := _inputs(function, arguments))
        needed, count = _needed(closed.jaxpr), len(inputs)
        places = [k for k, v in enumerate(closed.jaxpr.invars[-count:]) if v in needed]

        def rule(equation: Any, *operands: Any) -> list[Any]:
            is_needed = _is_needed(equation, needed) and all(a is not None for a in operands)
            return results_of(equation, *operands) if is_needed else [None] * len(equation.outvars)

        def check(*arrays: Any) -> Any:
            given = map(dict(zip(places, arrays, strict=True)).get, range(count))
            leaves = interpret(closed.jaxpr, [*closed.consts, *given], rule)
            return jax.tree.unflatten(jax.tree.structure(flags), leaves)

        check.__name__ = PREFIX + "overflows"
        return [_Check(jax.jit(check), places) if jax.tree.leaves(flags) else None]

    return _CHECKS.get((function.program, jax.enable_x64.value), make)[0]


def _needed(jaxpr: Any) -> set[Any]:
    """Return the variables on which a jaxpr's results depend."""
    needed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    for equation in reversed(jaxpr.eqns):
        if _is_needed(equation, needed):
            needed.update(atom for atom in equation.invars if not isinstance(atom, Literal))
    return needed


def _is_needed(equation: Any, needed: set[Any]) -> bool:
    written = (atom for atom in equation.invars if is_ref(atom.aval))
    return not needed.isdisjoint((*equation.outvars, *written))


def _widened(
    plain: Traced, function: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[Traced | None, bool]:
    """Trace the function with its 8-bit and 16-bit integer arguments cast to 32 bits.

    Return None for the trace if the cast is not needed, or would change what the function means.
    Also return whether a Python integer wrapped in the plain trace.
    """
    if not any(map(is_short, jax.tree.leaves(arguments))):
        return None, False
    on_short = [
        e for e in equations(plain.program.jaxpr) if any(is_short(a.aval) for a in e.invars)
    ]
    if all(equation.primitive.name == "convert_element_type" for equation in on_short):
        return None, False

    def widening(*arguments: Any) -> Any:
        return function(
            *jax.tree.map(lambda a: a.astype(np.int32) if is_short(a) else a, arguments)
        )

    try:
        wide = trace(widening, *arguments)
    except Exception:
        return None, False  # The function works only with the original dtypes.
    before, after = _constants(plain), _constants(wide)
    new = [(name, k) for name, k in after - before if isinstance(k, int)]
    has_wrapped_constant = any(
        name == equation.primitive.name and np.array(k).astype(atom.aval.dtype) == atom.val != k
        for equation in on_short
        for atom in _scalar_literals(equation)
        for name, k in new
        if is_short(atom.aval) and abs(k) < _HALF_THE_RANGE
    )
    reads_the_width = (
        any(equation.primitive.name in _READ_THE_WIDTH for equation in on_short)
        or any(abs(k) >= _HALF_THE_RANGE for _, k in new)
        or any(not isinstance(k, int) for _, k in before ^ after)
        or _result_types(plain) != _result_types(wide)
    )
    return None if reads_the_width else wide, has_wrapped_constant


def _constants(function: Traced) -> set[tuple[str, int | bytes]]:
    """Return each scalar literal with the name of its operation. A float is given by its bytes."""
    return {
        (equation.primitive.name, int(a.val) if is_integer(a.aval) else np.asarray(a.val).tobytes())
        for equation in equations(function.program.jaxpr)
        for a in _scalar_literals(equation)
    }


def _scalar_literals(equation: Any) -> list[Any]:
    literals: list[Any] = [atom for atom in equation.invars if isinstance(atom, Literal)]
    return [a for a in literals if not a.aval.shape and jnp.issubdtype(a.aval.dtype, jnp.number)]


def _result_types(function: Traced) -> Any:
    types = [(atom.aval.shape, atom.aval.dtype) for atom in function.program.jaxpr.outvars]
    return function.program.structure, types
