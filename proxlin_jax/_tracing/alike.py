"""Grouping the operations of a program that can be batched without changing any derivative.

JAX skips a tangent or cotangent that it knows to be zero. If that row is stacked with rows whose
tangents are not zero, its zero is really computed, and `0 * inf` is NaN. So two operations are
alike only if they have the same past (the same expression of the same inputs) and the same future
(their results are used in the same way). JAX then skips the same terms for both, in any mode and
order, and whichever inputs it differentiates.
"""

import collections
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import routing
from .allow_lists import can_batch, has_plain_types, is_plain_type
from .graph import Operation, Value

# The past of a value that depends on no differentiable input.
_CONSTANT = -1


def alike_groups(operations: list[Operation], outputs: list[Value]) -> list[list[Operation]]:
    """Simplify a program, and return its operations in groups that can be applied in order."""
    operations = _with_long_sums(_without_repeats(operations, outputs), outputs)
    pasts = _pasts(operations)
    futures = _futures(operations, outputs, pasts)
    depths: dict[Operation | None, int] = {None: 0}
    groups = collections.defaultdict(list)
    for operation in operations:
        depth = depths[operation] = 1 + max((depths[v.source] for v in operation.inputs), default=0)
        groups[depth, pasts[operation], futures[operation], _signature(operation)].append(operation)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def is_special(operation: Operation) -> bool:
    """Tell whether an operation takes rows from an array, or joins or adds many rows."""
    name, equation = operation.name, operation.equation
    if name == "slice" and has_plain_types(equation):
        whole, part = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
        return bool(whole) and part == (1, *whole[1:])
    if name in ("unstack", "stack", "concatenate"):
        axis = equation.params.get("axis", equation.params.get("dimension"))
        return axis == 0 and _has_equal_operands(operation)
    return name == "add" and len(operation.inputs) > 2


def _has_equal_operands(operation: Operation) -> bool:
    shapes = {variable.aval.shape for variable in operation.equation.invars}
    return has_plain_types(operation.equation) and len(shapes) == 1


def _signature(operation: Operation) -> tuple[Any, ...]:
    equation = operation.equation
    types = tuple(variable.aval.update(weak_type=False) for variable in equation.invars)
    return operation.name, tuple(sorted(equation.params.items())), types, equation.ctx


def _pasts(operations: list[Operation]) -> dict[Operation, int]:
    """Number the operations by their expression trees, in which all constants count as one."""
    numbers: dict[Any, int] = collections.defaultdict(itertools.count().__next__)
    pasts: dict[Operation, int] = {}
    of_value: dict[Value, Any] = {}
    for operation in operations:
        before = tuple(of_value[v] if v.source else _input_past(v) for v in operation.inputs)
        # Where a slice starts has no bearing on which derivatives are zero.
        form = "slice" if operation.name == "slice" else _signature(operation)
        constant = all(past == _CONSTANT for past in before)
        past = pasts[operation] = _CONSTANT if constant else numbers[form, before]
        same = constant or is_special(operation)
        of_value.update((v, past if same else (past, k)) for k, v in enumerate(operation.outputs))
    return pasts


def _input_past(value: Value) -> Any:
    array = value.array
    moves = isinstance(array, jax.core.Tracer) and jnp.issubdtype(array.dtype, jnp.inexact)
    return value if moves else _CONSTANT


def _futures(
    operations: list[Operation], outputs: list[Value], pasts: dict[Operation, int]
) -> dict[Operation, int]:
    """Number the operations by how their results are used, all the way to the outputs."""
    numbers: dict[Any, int] = collections.defaultdict(itertools.count().__next__)
    futures = dict.fromkeys(operations, _CONSTANT)
    uses: dict[Value, set[Any]] = collections.defaultdict(set, {v: {"output"} for v in outputs})
    for operation in reversed(operations):
        if pasts[operation] != _CONSTANT:
            future = numbers[tuple(frozenset(uses[value]) for value in operation.outputs)]
            futures[operation], special = future, is_special(operation)
            for k, value in enumerate(operation.inputs):
                uses[value].add((pasts[operation], future, None if special else k))
    return futures


def _without_repeats(operations: list[Operation], outputs: list[Value]) -> list[Operation]:
    """Drop the operations that repeat earlier ones, and redirect their users."""
    same: dict[Value, Value] = {}
    literals: dict[Any, Value] = {}
    seen: dict[Any, Operation] = {}

    def original(value: Value) -> Value:
        array = value.array
        if array is None or isinstance(array, jax.core.Tracer) or np.ndim(array):
            return same.get(value, value)
        if not is_plain_type(aval := jax.typeof(array)):
            return value
        return literals.setdefault((aval, np.asarray(array).tobytes()), value)

    for operation in operations:
        operation.inputs = list(map(original, operation.inputs))
        key = (_signature(operation), *operation.inputs)
        earlier = seen.setdefault(key if can_batch(operation.equation) else operation, operation)
        same.update(zip(operation.outputs, earlier.outputs, strict=True))
    outputs[:] = map(original, outputs)
    return list(seen.values())


def _with_long_sums(operations: list[Operation], outputs: list[Value]) -> list[Operation]:
    """Replace each running total by one `add` of all its terms."""
    uses = collections.Counter([*outputs, *(value for o in operations for value in o.inputs)])
    chains: dict[Operation | None, list[Operation]] = {}
    for operation in operations:
        if operation.name == "add" and _has_equal_operands(operation):
            total = operation.inputs[0]
            chains[operation] = chains.pop(total.source, []) if uses[total] == 1 else []
            chains[operation].append(operation)
    absorbed = set()
    for chain in chains.values():
        if len(chain) >= routing.FEWEST_JOINED:
            chain[-1].inputs = [chain[0].inputs[0], *(link.inputs[1] for link in chain)]
            absorbed.update(chain[:-1])
    return [operation for operation in operations if operation not in absorbed]
