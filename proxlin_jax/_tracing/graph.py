"""A traced program as a flat list of operations, which a rewrite can regroup."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from .primitives import interpret, results_of

# The parameter in which each kind of call keeps its body.
_BODIES = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


@dataclasses.dataclass(eq=False)
class Value:
    """An array, which is None until its `source` has been applied."""

    array: Any = None
    source: "Operation | None" = None


@dataclasses.dataclass(eq=False)
class Operation:
    """One equation of a jaxpr, with the values that it reads and makes."""

    equation: Any
    inputs: list[Value]
    outputs: list[Value]

    @property
    def name(self) -> str:
        """The name of the primitive."""
        return str(self.equation.primitive.name)

    @property
    def is_plain_loop(self) -> bool:
        """Whether it is a `while_loop` whose condition is a scalar, as it is outside `vmap`."""
        return self.name == "while" and not self.equation.params["cond_jaxpr"].out_avals[0].shape

    def __call__(self, *arrays: Any) -> list[Any]:
        """Apply the primitive to `arrays`, in place of the operation's own inputs."""
        return results_of(self.equation, *arrays)


def flatten(
    jaxpr: Any, inputs: Sequence[Value], inlines: Callable[[Any], bool]
) -> tuple[list[Operation], list[Value]]:
    """Return the operations that a jaxpr's results need, in order, and those results.

    `inputs` are its constants and then its arguments. A call is inlined if `inlines(equation)`.
    """
    operations: list[Operation] = []

    def visit(jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        return interpret(jaxpr, inputs, record, literal=lambda atom: Value(atom.val))

    def record(equation: Any, *operands: Value) -> list[Value]:
        if equation.primitive.name in _BODIES and inlines(equation):
            body = equation.params[_BODIES[equation.primitive.name]]
            return visit(body.jaxpr, [*map(Value, body.consts), *operands])
        operation = Operation(equation, list(operands), [])
        operation.outputs = [Value(None, operation) for _ in equation.outvars]
        operations.append(operation)
        return operation.outputs

    outputs = visit(jaxpr, inputs)
    wanted = {value.source for value in outputs}
    for operation in reversed(operations):
        if operation in wanted:
            wanted.update(value.source for value in operation.inputs)
    return [operation for operation in operations if operation in wanted], outputs
