"""Following the unknowns through the program of a Jacobian-vector product.

That program, unlike the function's own, shows what custom derivative rules do. It is also linear in
the vector, so few kinds of operation need a rule.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..jaxprs import can_trace, equations, linearize
from ..primitives import CALLBACKS, CALLS, compute, interpret, is_ref, opened, scan_counts
from .index_sets import IndexSets
from .rules import Value, dependence

# After this many passes through a loop of unknown length, assume that each of its results depends
# on all of its operands.
_MOST_PASSES = 30
_NEVER_RUN = (*CALLBACKS, "platform_index")
#: What `detect` raises if JAX cannot differentiate the function, or its pattern cannot be found.
UNDETECTABLE = (TypeError, ValueError, NotImplementedError)


class HiddenIndicesError(ValueError):
    """The pattern depends on index arrays that are traced."""


def detect(
    function: Callable[[Any, Any], jax.Array], x: Any, free: Any, *, choices: int = 0
) -> scipy.sparse.csr_array:
    """Return the pattern of `function(x, free)` in `x`, for any `free` and any captured tracers.

    A traced array of indices raises an error, unless it gathers from at most `choices` entries.
    """

    def forward(x: Any, free: Any, v: Any) -> Any:
        return jax.jvp(lambda x: function(x, free), (x,), (v,))[1]

    def transposed(x: Any, free: Any, v: Any) -> Any:
        return linearize(lambda x: function(x, free), x)(v)

    program = jax.make_jaxpr(forward if can_trace(forward, x, free, x) else transposed)(x, free, x)
    hidden = [c for c in program.consts if isinstance(c, jax.core.Tracer)] + jax.tree.leaves(free)
    propagation = _Propagation(x.size, choices if any(map(_may_be_indices, hidden)) else math.inf)
    seeds = Value(np.arange(1, x.size + 1, dtype=np.int32))
    with jax.core.eval_context():
        (result,) = propagation.run(program, [*map(_blank, program.in_avals[:-1]), seeds])
    return propagation.pool.matrix(result.sets)


def _may_be_indices(array: Any) -> bool:
    is_key = array.dtype == np.uint32 and array.shape[-1:] == (2,)
    return jax.dtypes.issubdtype(array.dtype, np.integer) and bool(array.shape) and not is_key


def _blank(aval: Any, array: Any = None) -> Value:
    """Return a value that depends on no unknown."""
    sets = np.broadcast_to(np.int32(0), getattr(aval, "shape", ()))
    if array is None or isinstance(array, jax.core.Tracer) or is_ref(aval):
        return Value(sets)
    is_key = jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
    return Value(sets, array if is_key else np.asarray(array, aval.dtype))


def _literal(atom: Any) -> Value:
    return _blank(atom.aval, atom.val)


class _Propagation:
    """An interpreter that computes whatever is known, and the dependence of all the rest."""

    def __init__(self, n: int, choices: float) -> None:
        self.pool, self._most_choices = IndexSets(n), choices

    def run(self, program: Any, inputs: list[Value]) -> list[Value]:
        """Return a program's results. Nothing is kept from an earlier call of the same program."""
        jaxpr, constants = opened(program)
        captured = [_blank(v.aval, c) for v, c in zip(jaxpr.constvars, constants, strict=True)]
        return interpret(jaxpr, [*captured, *inputs], self._apply, _literal)

    def _apply(self, equation: Any, *given: Value) -> list[Value]:
        operands = list(given)
        name, params = equation.primitive.name, equation.params
        avals = [variable.aval for variable in equation.outvars]
        if name in CALLS:
            return self.run(params[CALLS[name]], operands)
        if all(operand.known is not None for operand in operands) and _can_run(equation):
            arrays = compute(equation, *(operand.known for operand in operands))
            arrays = arrays if equation.primitive.multiple_results else [arrays]
            return list(map(_blank, avals, arrays))
        if any(is_ref(variable.aval) for variable in equation.invars):
            # A mutable array may have come to hold anything.
            return _shaped([self.pool.whole()] * len(avals), avals)
        if not any(operand.sets.any() for operand in operands) and not equation.effects:
            return list(map(_blank, avals))
        if name == "custom_linear_solve":
            first, lengths = sum(params["const_lengths"][:2]), params["const_lengths"]
            inputs = operands[first : first + lengths.solve] + operands[sum(lengths) :]
            return self.run(params["jaxprs"].solve, inputs)
        if name in ("cond", "while", "scan"):
            return list(getattr(self, f"_{name}")(equation, operands))
        if (
            name.startswith(("gather", "scatter"))
            and operands[1].known is None
            and _choices(equation) > self._most_choices
        ):
            raise HiddenIndicesError(
                "`sparse=True` cannot see the values of traced index arrays. Let `c` capture them "
                "as NumPy arrays, or call `sparsity` outside `jit` and pass its result as `sparse`."
            )
        return _shaped(dependence(self.pool, equation, operands), avals)

    def _joined(self, *cases: list[Value]) -> list[Value]:
        return [Value(self.pool.union(*(v.sets for v in c))) for c in zip(*cases, strict=True)]

    def _cond(self, equation: Any, operands: list[Value]) -> list[Value]:
        branches, index = equation.params["branches"], operands[0].known
        if index is not None:
            return self.run(branches[np.clip(index, 0, len(branches) - 1)], operands[1:])
        return self._joined(*(self.run(branch, operands[1:]) for branch in branches))

    def _while(self, equation: Any, operands: list[Value]) -> list[Value]:
        params = equation.params
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        state = operands[last:]

        def advanced(state: list[Value]) -> list[Value]:
            return self.run(params["body_jaxpr"], operands[first:last] + state)

        def size(state: list[Value]) -> int:
            return sum(self.pool.sizes(value.sets).sum() for value in state)

        while True:
            going = self.run(params["cond_jaxpr"], operands[:first] + state)[0].known
            if going is None or going.ndim:
                break
            if not going:
                return state
            state = advanced(state)
        state = self._joined(state)
        for _ in range(_MOST_PASSES):
            state, before = self._joined(state, advanced(state)), size(state)
            if size(state) == before:
                return state
        avals = [variable.aval for variable in equation.outvars]
        return _shaped(dependence(self.pool, equation, operands), avals)

    def _scan(self, equation: Any, operands: list[Value]) -> list[Value]:
        (first, carried), params = scan_counts(equation), equation.params
        state, sequences = operands[first : first + carried], operands[first + carried :]
        stacks = [np.zeros(v.aval.shape, np.int32) for v in equation.outvars[carried:]]
        step: Any = functools.partial(self.run, params["jaxpr"])
        # All iterations have the same pattern, unless they read known indices that can differ.
        if not any(map(_is_index, state + sequences)) and not equation.effects:
            step = self._summary(params["jaxpr"], operands, first, carried)
        for k in range(params["length"])[:: -1 if params["reverse"] else 1]:
            rows = [Value(sets[k, ...], None if a is None else a[k, ...]) for sets, a in sequences]
            results = step(operands[:first] + state + rows)
            state = results[:carried]
            for stack, result in zip(stacks, results[carried:], strict=True):
                stack[k] = result.sets
        return [*state, *map(Value, stacks)]

    def _summary(self, body: Any, operands: list[Value], first: int, carried: int) -> Any:
        """Detect the pattern of a `scan`'s body once, and return a function that applies it."""
        avals = [variable.aval for variable in opened(body)[0].invars]
        reached = {k for k, operand in enumerate(operands) if operand.sets.any()}
        while True:
            inputs, n = [*operands[:first], *map(_blank, avals[first:])], 0
            for k in sorted(reached):
                numbers = n + 1 + np.arange(avals[k].size, dtype=np.int32)
                inputs[k], n = Value(numbers.reshape(avals[k].shape)), n + numbers.size
            inner = _Propagation(n, self._most_choices)
            outputs = [value.sets for value in inner.run(body, inputs)]
            more = {first + k for k in range(carried) if outputs[k].any()} - reached
            if not more:
                break
            reached |= more
        rows, columns = inner.pool.matrix(_flat(outputs)).tocoo().coords
        starts = np.cumsum([0, *(sets.size for sets in outputs)])

        def step(inputs: list[Value]) -> list[Value]:
            sources = _flat([inputs[k].sets for k in sorted(reached)])
            flat = self.pool.grouped(sources[columns], rows, [starts[-1]])
            parts = zip(starts, outputs, strict=False)
            return [Value(flat[k : k + like.size].reshape(like.shape)) for k, like in parts]

        return step


def _choices(equation: Any) -> float:
    """Return the number of entries among which a gather chooses. A scatter counts as unlimited."""
    if equation.primitive.name != "gather":
        return math.inf
    shape, numbers = equation.invars[0].aval.shape, equation.params["dimension_numbers"]
    return float(math.prod(shape[axis] for axis in numbers.start_index_map))


def _is_index(value: Value) -> bool:
    return value.known is not None and not jax.dtypes.issubdtype(value.known.dtype, np.inexact)


def _flat(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int32), *map(np.ravel, arrays)])


def _can_run(equation: Any) -> bool:
    inside = [equation, *equations(list(equation.params.values()))]
    is_pure = not any(e.effects or e.primitive.name in _NEVER_RUN for e in inside)
    return is_pure and all(v.aval.dtype != jax.dtypes.float0 for v in equation.outvars)


def _shaped(results: list[np.ndarray], avals: list[Any]) -> list[Value]:
    pairs = zip(results, avals, strict=True)
    return [Value(np.broadcast_to(np.asarray(sets, np.int32), aval.shape)) for sets, aval in pairs]
