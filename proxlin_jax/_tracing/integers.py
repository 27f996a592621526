"""Finding the integer arithmetic in a program that wraps around, and redoing it in floating point.

`a * k**2` squares `k` as an integer, which wraps from 46,341 on in 32 bits. But `k` may also index
an array, so it cannot just become a float. Instead each integer result gets an estimate, computed
in floating point. Sums and products are exact modulo 2ⁿ even if a partial result wraps. So a result
is compared with its estimate only where another kind of operation reads it. If it has wrapped, that
operation is redone on the estimate where possible, and the overflow is reported.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._runtime.cache import PREFIX
from .primitives import (
    CALLS,
    REARRANGING,
    interpret,
    is_from_jax,
    names,
    opened,
    results_of,
    scan_counts,
)

_SCATTERS: dict[str, Callable[..., jax.Array]] = {
    "scatter": jax.lax.scatter,
    "scatter-add": jax.lax.scatter_add,
    "scatter-sub": jax.lax.scatter_sub,
    "scatter-mul": jax.lax.scatter_mul,
}
_MAY_WRAP = names("""
    add conv_general_dilated cumprod cumsum dot_general integer_pow mul neg reduce_prod reduce_sum
    reduce_window_sum scatter-add scatter-mul scatter-sub shift_left square sub
""")
# The operations that are exact modulo 2ⁿ, and which of their operands are numbers and not indices.
_MODULAR = {
    **dict.fromkeys((*_MAY_WRAP, *REARRANGING, "copy", "pvary", "stop_gradient"), slice(None)),
    **dict.fromkeys(("gather", "dynamic_slice"), slice(1)),
    **dict.fromkeys(_SCATTERS, slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
# The operations that can be redone on estimates.
_ENTRYWISE = names("abs clamp div ge gt le lt max min sign")
_REDOABLE = _ENTRYWISE | names("argmax argmin cummax cummin reduce_max reduce_min")
# These operations read only the low bits, which wrapping does not change.
_MASKS = names("and bitcast_convert_type")
# On unsigned integers of 32 bits or more, these are taken to be part of a hash or a random
# generator.
_BITWISE = names("not or xor shift_left shift_right_logical")
# A factor is taken to be a hash's multiplier if it is odd and at least this large. A factor that
# converts units, such as 10⁹, is even.
_LEAST_MULTIPLIER = 2**20


class Overflows(NamedTuple):
    """What became of the integers that wrapped. A field is None if that cannot happen.

    Attributes:
        redone: Whether one was replaced by its estimate.
        missed: Whether one reached an operation that cannot take an estimate.
        kept: Whether one was left alone, as the rollover of a counter or a step of a hash.
    """

    redone: Any = None
    missed: Any = None
    kept: Any = None

    def __or__(self, other: "Overflows") -> "Overflows":
        return Overflows(*map(_either, self, other))


class _Number(NamedTuple):
    """The `value` that JAX computes, and its `estimate` in floating point if it may have wrapped.

    `kept` tells whether it comes from a wrap that looks intentional, and is left alone.
    """

    value: Any
    estimate: Any = None
    kept: Any = None

    @property
    def period(self) -> float:
        # A 64-bit integer may have been converted from one that wrapped in 32 bits.
        return 2.0 ** min(32, _bits(self.value))

    def rough(self) -> jax.Array:
        return jnp.asarray(self.value).astype(float) if self.estimate is None else self.estimate

    def has_wrapped(self) -> jax.Array:
        return ~(jnp.abs(self.rough() - _Number(self.value).rough()) <= self.period / 2)

    def unwrapped(self) -> jax.Array:
        """Return the float nearest to the estimate that is congruent to the value."""
        if self.estimate is None:
            return self.rough()
        residue = jnp.asarray(self.value).astype(f"int{min(32, _bits(self.value))}").astype(float)
        return residue + self.period * jnp.round((self.estimate - residue) / self.period)


def _as_number(value: Any) -> _Number:
    return value if isinstance(value, _Number) else _Number(value)


def without_wraparound(jaxpr: Any, inputs: Sequence[Any]) -> tuple[list[Any], Overflows]:
    """Evaluate a jaxpr on its constants and arguments, redoing what wraps where possible."""
    evaluation = _Evaluation()
    numbers = evaluation.run(jaxpr, inputs)
    return evaluation.values(numbers), evaluation.overflows


class _Evaluation:
    """An interpreter on `_Number`s, which collects their `overflows`."""

    def __init__(self) -> None:
        self.overflows = Overflows()

    def run(self, jaxpr: Any, inputs: Sequence[Any]) -> list[_Number]:
        index_signs = _index_signs(jaxpr)

        def rule(equation: Any, *operands: Any) -> list[_Number]:
            numbers = list(map(_as_number, operands))
            if index_signs.intersection(equation.outvars):
                numbers = [_Number(number.value) for number in numbers]
            return self._apply(equation, numbers)

        return list(map(_as_number, interpret(jaxpr, inputs, rule)))

    def values(self, numbers: Sequence[_Number]) -> list[Any]:
        """Return the plain values, and report any that has wrapped as `missed`."""
        self._report("missed", numbers)
        return [number.value for number in numbers]

    def _report(self, outcome: str, numbers: Sequence[_Number]) -> None:
        for number in numbers:
            if number.estimate is not None:
                wrapped = {outcome: jnp.any(number.has_wrapped())}
                self.overflows |= Overflows(**wrapped, kept=number.kept)

    def _apply(self, equation: Any, operands: list[_Number]) -> list[_Number]:
        name, values = equation.primitive.name, [operand.value for operand in operands]
        if not any(map(is_integer, values)):
            return list(map(_Number, results_of(equation, *values)))
        if name in ("cond", "scan", "while"):
            return list(map(_Number, self._control_flow(equation, self.values(operands))))
        if name in CALLS and not _is_opaque(equation):
            return self._call(equation, operands)
        if name in ("custom_jvp_call", "custom_vjp_call"):
            # The custom rule must be kept, so the call is not rewritten. Evaluate its body a second
            # time, only to report overflows.
            body, overflows = _traced(equation.params["call_jaxpr"], values)
            if _can_happen(overflows):
                redone, missed, kept = body(*map(_constant, values))[1]
                self.overflows |= Overflows(None, _either(redone, missed), kept)
        results = results_of(equation, *values)
        estimated = any(operand.estimate is not None for operand in operands)
        if name in _MASKS or (name in _BITWISE and _is_word(results[0])):
            return list(map(_Number, results))
        if name == "convert_element_type" and is_integer(values[0]):
            return [self._convert(equation, operands[0], results[0])]
        if name in _MODULAR and all(map(is_integer, results)):
            return self._modular(equation, operands, results)
        if name in _REDOABLE and estimated:
            return [self._redo(equation, operands, results[0])]
        # An index has 32 bits by now, so it wraps only far out of range and is not reported.
        self._report("missed", operands[_MODULAR.get(name, slice(None))])
        return list(map(_Number, results))

    def _convert(self, equation: Any, operand: _Number, result: Any) -> _Number:
        if is_integer(result) and _bits(result) < _bits(operand.value):
            # An explicit cast to fewer bits is meant to truncate. One that type promotion made, as
            # in `clip(bytes, 0, 300)`, is not, so it keeps an estimate.
            is_implicit = equation.invars[0].aval.weak_type and is_short(result)
            return _Number(result, operand.rough() if is_implicit else None)
        if operand.estimate is None:
            return _Number(result)
        if is_integer(result) and _Number(result).period == operand.period:
            return operand._replace(value=result)
        self._report("redone", [operand])
        return _merged(operand.has_wrapped(), operand.unwrapped(), result)

    def _modular(self, equation: Any, operands: list[_Number], results: list[Any]) -> list[_Number]:
        name, values = equation.primitive.name, [operand.value for operand in operands]
        numbers = operands[_MODULAR[name]]
        may_wrap = name in _MAY_WRAP and not _is_counting(equation)
        if not may_wrap and all(number.estimate is None for number in numbers):
            return list(map(_Number, results))
        values[_MODULAR[name]] = [number.rough() for number in numbers]
        outputs = list(map(_Number, results, _in_floats(equation, values)))
        kept = _either(_looks_meant(equation, numbers, outputs[0]), *(n.kept for n in numbers))
        if kept is None:
            return outputs
        return [_Number(v, jnp.where(kept, _Number(v).rough(), e), kept) for v, e, _ in outputs]

    def _redo(self, equation: Any, operands: list[_Number], result: Any) -> _Number:
        self._report("redone", operands)
        wrapped = _either(*(operand.has_wrapped() for operand in operands))
        wrapped = wrapped if equation.primitive.name in _ENTRYWISE else jnp.any(wrapped)
        (redone,) = _in_floats(equation, [operand.unwrapped() for operand in operands])
        if not jnp.issubdtype(redone.dtype, jnp.inexact):
            return _Number(jnp.where(wrapped, redone, result))
        return _merged(wrapped, redone, result)

    def _call(self, equation: Any, operands: list[_Number]) -> list[_Number]:
        jaxpr, constants = opened(equation.params[CALLS[equation.primitive.name]])

        def call(*operands: _Number) -> tuple[list[_Number], Overflows]:
            inner = _Evaluation()
            return inner.run(jaxpr, [*constants, *operands]), inner.overflows

        body, (outputs, overflows) = staged(call, *operands)
        if not _can_happen(overflows) and all(output.estimate is None for output in outputs):
            return list(map(_Number, results_of(equation, *(a.value for a in operands))))
        if equation.primitive.name == "remat2":
            body = jax.checkpoint(body, policy=equation.params["policy"])
        results, overflows = body(*operands)
        self.overflows |= overflows
        return list(results)

    def _control_flow(self, equation: Any, values: list[Any]) -> list[Any]:
        rebuild = {"cond": _cond, "scan": _scan, "while": _while}[equation.primitive.name]
        results, overflows = rebuild(equation, values) or (results_of(equation, *values), None)
        self.overflows |= jax.tree.map(jnp.any, overflows or Overflows())
        return list(results)


# Each of the next three returns an equation's results with the overflows inside, or None if there
# can be none. Estimates do not pass into or out of a body.


def _cond(equation: Any, values: list[Any]) -> Any:
    bodies, kinds = zip(*(_traced(b, values[1:]) for b in equation.params["branches"]), strict=True)
    if not any(map(_can_happen, kinds)) or equation.params.get("branches_platforms"):
        return None

    def branch(body: Any, *values: Any) -> Any:
        results, overflows = body(*values)
        return results, overflows | _none_of(*kinds)

    return jax.lax.switch(values[0], [functools.partial(branch, b) for b in bodies], *values[1:])


def _scan(equation: Any, values: list[Any]) -> Any:
    (first, carried), params = scan_counts(equation), equation.params
    body, kinds = _traced(params["jaxpr"], params["jaxpr"].in_avals)
    if not _can_happen(kinds):
        return None

    def step(state: list[Any], rows: list[Any]) -> Any:
        results, overflows = body(*values[:first], *state, *rows)
        return results[:carried], (results[carried:], overflows)

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    start, sequences = values[first : first + carried], values[first + carried :]
    state, (stacks, overflows) = jax.lax.scan(step, start, sequences, **options)
    return [*state, *stacks], overflows


def _while(equation: Any, values: list[Any]) -> Any:
    params = equation.params
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    (test, in_test), (body, in_body) = (
        _traced(params[key], params[key].in_avals) for key in ("cond_jaxpr", "body_jaxpr")
    )
    if not (_can_happen(in_test) or _can_happen(in_body)):
        return None

    def tested(state: list[Any], overflows: Overflows) -> Any:
        (going,), more = test(*values[:first], *state)
        return going, state, overflows | more

    def step(carry: Any) -> Any:
        going, state, overflows = carry
        following, more = body(*values[first:last], *state)
        if going.ndim:  # After `vmap` each member has its own test.
            masks = (jax.lax.broadcast_in_dim(going, a.shape, range(going.ndim)) for a in state)
            following = list(map(jax.lax.select, masks, following, state))
        return tested(following, overflows | more)

    start = tested(values[last:], _none_of(in_test, in_body))
    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), step, start)[1:]


def _traced(body: Any, like: Sequence[Any]) -> tuple[Callable[..., Any], Overflows]:
    """Return `without_wraparound` for a body, and the types of its overflows."""
    jaxpr, constants = opened(body)
    function, types = staged(lambda *a: without_wraparound(jaxpr, [*constants, *a]), *like)
    return function, types[1]


def staged(function: Callable[..., Any], *like: Any) -> tuple[Callable[..., Any], Any]:
    """Trace a function once. Return a function that replays the trace, and its results' types."""
    closed, types = jax.make_jaxpr(function, return_shape=True)(*like)

    def replay(*arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(types), leaves)

    return replay, types


def _in_floats(equation: Any, values: list[Any]) -> list[Any]:
    """Apply an operation on integers to their estimates."""
    name, params = equation.primitive.name, equation.params
    if name in _SCATTERS:
        return [_SCATTERS[name](*values, params["dimension_numbers"], mode=params["mode"])]
    if name == "shift_left":
        return [values[0] * 2 ** values[1]]
    if name == "div":
        is_signed = jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.signedinteger)
        return [(jnp.trunc if is_signed else jnp.floor)(values[0] / values[1])]
    changes = dict.fromkeys(params.keys() & {"preferred_element_type", "out_dtype"})
    if params.get("fill_value") is not None:
        changes["fill_value"] = float(params["fill_value"])
    return results_of(equation, *values, **changes)


def _merged(wrapped: jax.Array, redone: jax.Array, result: Any) -> _Number:
    """Return `result`, with the entries that wrapped taken from an array of floats."""
    if not is_integer(result):
        return _Number(jnp.where(wrapped, redone.astype(result.dtype), result))
    residue = redone - 2.0**32 * jnp.round(redone / 2.0**32)
    value = jnp.where(wrapped, residue.astype(np.int32).astype(result.dtype), result)
    return _Number(value, jnp.where(wrapped, redone, _Number(result).rough()))


def _looks_meant(equation: Any, operands: list[_Number], result: _Number) -> Any:
    """Tell whether an unsigned result wrapped as a counter or a hash does."""
    name, value = equation.primitive.name, result.value
    if name == "sub" and value.dtype.kind == "u" and _bits(value) > 8:
        # If a counter rolls over, only some differences wrap, and all are below half the range.
        wrapped, is_small = result.has_wrapped(), value >> (_bits(value) - 1) == 0
        return jnp.any(wrapped) & ~jnp.all(wrapped) & jnp.all(is_small)
    if name == "mul" and _is_word(value):
        factors = [
            jnp.asarray(operand.value)
            for atom, operand in zip(equation.invars, operands, strict=True)
            if not atom.aval.shape and (value.ndim or isinstance(atom, Literal))
        ]
        is_hash = _either(*((k >= _LEAST_MULTIPLIER) & (k & 1 == 1) for k in factors))
        return None if is_hash is None else is_hash & jnp.any(result.has_wrapped())
    return None


def _is_counting(equation: Any) -> bool:
    """Tell whether this is the `i + 1` of a loop."""
    kind, step = equation.outvars[0].aval, equation.invars[-1]
    is_step = equation.primitive.name in ("add", "sub") and isinstance(step, Literal)
    is_counter = not kind.shape and kind.dtype.kind == "i" and not is_short(kind)
    return bool(is_step and is_counter and step.val == 1)


def _index_signs(jaxpr: Any) -> set[Any]:
    """Return the results of the test `i < 0` that JAX adds to each `array[i]`."""
    signs = {
        e.outvars[0]: e.invars[0]
        for e in jaxpr.eqns
        if e.primitive.name == "lt" and not is_short(e.invars[0].aval)
    }
    choices = (e.invars for e in jaxpr.eqns if e.primitive.name == "select_n")
    return {a[0] for a in choices if not isinstance(a[0], Literal) and signs.get(a[0]) is a[1]}


def _is_opaque(equation: Any) -> bool:
    """Tell whether a call is one of this package's, or one of JAX's random generators."""
    if equation.params.get("name", "").startswith(PREFIX):
        return True
    if not any(jnp.issubdtype(_dtype(a.aval), jax.dtypes.prng_key) for a in equation.invars):
        return False
    return is_from_jax(equation.params[CALLS[equation.primitive.name]])


def _either(*flags: Any) -> Any:
    given = [flag for flag in flags if flag is not None]
    return functools.reduce(operator.or_, given) if given else None


def _can_happen(overflows: Overflows) -> bool:
    return any(flag is not None for flag in overflows)


def _none_of(*kinds: Overflows) -> Overflows:
    """Return False for each outcome that one of these can have."""
    return functools.reduce(operator.or_, jax.tree.map(lambda _: jnp.zeros((), bool), kinds))


def _constant(value: Any) -> Any:
    return jax.lax.stop_gradient(value) if jnp.issubdtype(_dtype(value), jnp.inexact) else value


def _dtype(value: Any) -> Any:
    is_number = isinstance(value, int | float | complex)
    return jax.typeof(value).dtype if is_number else getattr(value, "dtype", np.void)


def _bits(value: Any) -> int:
    return int(jnp.iinfo(_dtype(value)).bits)


def _is_word(value: Any) -> bool:
    return jnp.issubdtype(_dtype(value), jnp.unsignedinteger) and _bits(value) >= 32


def is_integer(value: Any) -> bool:
    """Tell whether an array or a type holds integers."""
    return bool(jnp.issubdtype(_dtype(value), jnp.integer))


def is_short(value: Any) -> bool:
    """Tell whether an array or a type holds integers of fewer than 32 bits."""
    return is_integer(value) and _bits(value) < 32
