"""Turning the unrolled iterations of a Python loop back into array operations.

A solve holds several derivatives of `c`, and XLA's compile time grows faster than their length. So
a sum over a few hundred data points in a Python loop would otherwise compile for many minutes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import routing
from .alike import alike_groups, is_special
from .allow_lists import can_batch
from .graph import Operation, Value, flatten
from .jaxprs import equations, hoist


def rerolled(function: Callable[[jax.Array], jax.Array], x: Any) -> Callable[[Any], jax.Array]:
    """Return `function`, or a much shorter program with its values and derivatives, to rounding."""
    program, captured = hoist(function, x)
    length = _length(program.jaxpr)
    if length < routing.FEWEST_OPERATIONS_TO_REROLL or program.jaxpr.effects:
        return function

    def graph(x: Any) -> tuple[list[Operation], list[Value]]:
        return flatten(program.jaxpr, [Value(array) for array in (*captured, x)], _is_long_call)

    # Do not reroll a program with a custom derivative, whose rule may have captured a tracer from
    # the finished trace above.
    if any(operation.name.startswith("custom_") for operation in graph(x)[0]):
        return function
    short = jax.jit(lambda x: _Evaluation().run(*graph(x)))
    return short if 3 * _length(jax.make_jaxpr(short)(x).jaxpr) < 2 * length else function


def _length(node: Any) -> int:
    return sum(1 for _ in equations(node))


def _is_long_call(equation: Any) -> bool:
    is_jit = equation.primitive.name == "jit"
    return is_jit and _length(equation.params["jaxpr"]) > routing.LONGEST_KEPT_CALL


class _Row(NamedTuple):
    """One entry along the first axis of an array."""

    array: Any
    position: int


class _Evaluation:
    """Applies each group of alike operations with one `vmap`, and keeps the results stacked."""

    def __init__(self) -> None:
        self._rows: dict[Value, _Row] = {}
        self._columns: dict[Value, jax.Array] = {}

    def run(self, operations: list[Operation], outputs: list[Value]) -> Any:
        """Return the program's one output."""
        for group in alike_groups(operations, outputs):
            self._apply(group)
        return self._array(outputs[0])

    def _apply(self, group: list[Operation]) -> None:
        first = group[0]
        if len(group) < routing.FEWEST_JOINED or not can_batch(first.equation) or is_special(first):
            for operation in group:
                self._apply_one(operation)
            return
        columns = list(zip(*(operation.inputs for operation in group), strict=True))
        axes = [None if len(set(column)) == 1 else 0 for column in columns]
        arrays = [
            self._array(column[0]) if axis is None else self._stack(column, variable.aval.dtype)
            for column, axis, variable in zip(columns, axes, first.equation.invars, strict=True)
        ]
        for k, stacked in enumerate(jax.vmap(first, axes)(*arrays)):
            self._rows.update((o.outputs[k], _Row(stacked, i)) for i, o in enumerate(group))

    def _apply_one(self, operation: Operation) -> None:
        inputs, outputs = operation.inputs, operation.outputs
        result = operation.equation.outvars[0].aval
        if not is_special(operation):
            for value, array in zip(outputs, operation(*map(self._array, inputs)), strict=True):
                value.array = array
        elif operation.name == "unstack":
            whole = self._array(inputs[0])
            self._rows.update((value, _Row(whole, i)) for i, value in enumerate(outputs))
        elif operation.name == "slice":
            start = operation.equation.params["start_indices"][0]
            self._rows[outputs[0]] = _Row(self._column(inputs[0]), start)
        elif operation.name == "add":
            outputs[0].array = jnp.sum(self._stack(inputs, result.dtype), 0, result.dtype)
        else:
            outputs[0].array = self._stack(inputs, result.dtype).reshape(result.shape)

    def _column(self, whole: Value) -> Any:
        if whole not in self._columns:
            self._columns[whole] = jnp.asarray(self._array(whole))[:, None]
        return self._columns[whole]

    def _array(self, value: Value) -> Any:
        if value.array is None:
            array, position = self._rows[value]
            value.array = jax.lax.index_in_dim(jnp.asarray(array), position, keepdims=False)
        return value.array

    def _stack(self, values: Sequence[Value], dtype: np.dtype) -> jax.Array:
        """Stack values of one shape, with one operation for each array that they come from."""
        if not any(v in self._rows or isinstance(v.array, jax.core.Tracer) for v in values):
            return jnp.asarray(np.stack([np.asarray(value.array, dtype) for value in values]))
        parts: dict[int, tuple[int, Any]] = {}
        positions, size = [], 0
        for value in values:
            array, position = self._rows.get(value, (value, 0))
            if id(array) not in parts:
                part: Any = jnp.asarray(value.array, dtype)[None] if array is value else array
                parts[id(array)], size = (size, part), size + len(part)
            positions.append(parts[id(array)][0] + position)
        whole = jnp.concatenate([part for _, part in parts.values()])
        if np.all(np.diff(positions) == 1):
            return whole[positions[0] : positions[-1] + 1]
        return whole[np.array(positions)]
