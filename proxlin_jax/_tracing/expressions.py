"""A traced program as a graph of expressions, to which nodes can be added without tracing."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.cache import PREFIX
from .primitives import CALLS, ELEMENTWISE, apply, interpret, opened


@dataclasses.dataclass(eq=False)
class Node:
    """The value `function(*inputs)`.

    Attributes:
        name: The name of the primitive. If it has several results, its value is a list, and a node
            named "pick" selects each.
        aval: The shape and dtype, for a value of the traced program.
        literal: The value that all entries share, if it is a literal in the program.
        definition: For an elementwise function with a custom derivative, the node that computes its
            value from its body.
    """

    function: Any
    inputs: Sequence["Node"] = ()
    name: str = ""
    aval: Any = None
    equation: Any = None
    literal: Any = None
    definition: "Node | None" = None

    @property
    def is_elementwise(self) -> bool:
        """Whether each entry depends only on the same entry of the broadcast inputs."""
        return self.name in ELEMENTWISE or self.definition is not None

    def is_of(self, kind: Any) -> bool:
        """Tell whether this is an array with a dtype of that kind."""
        return hasattr(self.aval, "dtype") and jax.dtypes.issubdtype(self.aval.dtype, kind)


def given(array: Any, aval: Any = None) -> Node:
    """Return a node for an array."""
    return Node(lambda: array, aval=jax.typeof(array) if aval is None else aval)


def sealed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that `expand` keeps it as one node, as it does a cached function."""

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    call.__name__ = f"{PREFIX}sealed"
    return jax.jit(call)


def expand(jaxpr: Any, inputs: Sequence[Node], effects: list[Node]) -> list[Node]:
    """Return the nodes of a jaxpr's results, with its calls inlined.

    The nodes that have side effects are appended to `effects`.
    """
    jaxpr, constants = opened(jaxpr)

    def rule(equation: Any, *operands: Node) -> list[Node]:
        return _results(equation, list(operands), effects)

    return interpret(jaxpr, [*map(given, constants), *inputs], rule, _literal)


def _literal(atom: Any) -> Node:
    scalar = atom.val if np.ndim(atom.val) == 0 else None
    return dataclasses.replace(given(atom.val, atom.aval), literal=scalar)


def _results(equation: Any, inputs: list[Node], effects: list[Node]) -> list[Node]:
    name, params = equation.primitive.name, equation.params
    if name in ("jit", "closed_call") and not str(params.get("name")).startswith(PREFIX):
        return expand(params[CALLS[name]], inputs, effects)
    avals = [variable.aval for variable in equation.outvars]
    node = Node(functools.partial(apply, equation), inputs, name, equation=equation)
    if equation.effects:
        effects.append(node)
    elif name == "custom_jvp_call" and len(avals) == 1:
        (formula,) = expand(params["call_jaxpr"], inputs, [])
        alike = all(i.literal is not None or i.aval.shape == avals[0].shape for i in inputs)
        steps = in_order([formula], inputs)
        if alike and all(step.is_elementwise or step.literal is not None for step in steps):
            name = opened(params["call_jaxpr"])[0].debug_info.func_name
            function = node.function
            return [
                Node(lambda *a: function(*a)[0], inputs, f"{name}()", avals[0], definition=formula)
            ]
    if equation.primitive.multiple_results:
        return [Node(operator.itemgetter(k), [node], "pick", aval) for k, aval in enumerate(avals)]
    (node.aval,) = avals
    if name == "broadcast_in_dim" or (name == "convert_element_type" and node.is_of(jnp.inexact)):
        node.literal = inputs[0].literal
    return [node]


def in_order(outputs: Iterable[Node], known: Iterable[Node] = ()) -> list[Node]:
    """Return the nodes that the outputs need, each after its inputs. Stop at `known` nodes."""
    order, seen = [], set(known)
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack += [(node, True), *((operand, False) for operand in reversed(node.inputs))]
    return order


def evaluate(outputs: Sequence[Node]) -> list[Any]:
    """Return the values of the outputs, computing only what they need."""
    values: dict[Node, Any] = {}
    for node in in_order(outputs):
        values[node] = node.function(*(values[operand] for operand in node.inputs))
    return [values[node] for node in outputs]
