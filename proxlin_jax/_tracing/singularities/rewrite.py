"""Guarding the derivatives of a whole function, its loops and branches included."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from ..expressions import Node, evaluate, expand, given
from ..jaxprs import hoist
from ..primitives import apply, opened, scan_counts
from .constancy import UNKNOWN, Analysis, Facts
from .cuts import with_cuts
from .data import with_honest_data_derivatives

# For each kind of loop or branch, the name of the parameter that holds its body.
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "cond": "branches", "remat2": "jaxpr"}


def guarded(function: Callable[..., jax.Array], *arguments: Any) -> Callable[..., jax.Array]:
    """Return `function` with the same values, and no needless NaN in its derivatives.

    The first argument holds the unknowns. A function that needs no guard is returned as it is.
    """

    def program(*arguments: Any) -> tuple[Any, list[Any], int]:
        traced, captured = hoist(function, *arguments)
        return jax.make_jaxpr(traced)(captured, *arguments), [*captured, *arguments], len(captured)

    @jax.jit
    def with_guards(*arguments: Any) -> jax.Array:
        jaxpr, inputs, position = program(*arguments)

        def run(varying: set[int], *inputs: Any) -> jax.Array:
            result: jax.Array = _run(jaxpr, _varying(varying, len(inputs)), *inputs)[0]
            return result

        return with_honest_data_derivatives(run, inputs, position)

    jaxpr, inputs, position = program(*arguments)
    if not _needs_guards(jaxpr, _varying({position}, len(inputs))):
        return function
    return with_guards


def _varying(positions: set[int], count: int) -> list[Facts]:
    return [UNKNOWN if k in positions else Facts() for k in range(count)]


def _analysed(
    jaxpr: Any, known: Sequence[Facts], arrays: Sequence[Any] = ()
) -> tuple[Any, Analysis]:
    """Return a program's results and then its effects, and the facts of its values."""
    variables = opened(jaxpr)[0].invars
    values = arrays or [None] * len(variables)
    inputs = [given(value, v.aval) for value, v in zip(values, variables, strict=True)]
    effects: list[Node] = []
    outputs = [*expand(jaxpr, inputs, effects), *effects]
    return outputs, Analysis(outputs, dict(zip(inputs, known, strict=True)))


def _rewritten(outputs: list[Node], facts: Analysis) -> list[Node]:
    return with_cuts(outputs, facts, functools.partial(_with_guarded_bodies, facts))


def _needs_guards(jaxpr: Any, known: Sequence[Facts]) -> bool:
    outputs, facts = _analysed(jaxpr, known)
    # Any effect but printing could carry a dependence that the analysis does not see.
    effects = outputs[len(opened(jaxpr)[0].outvars) :]
    is_pure = all(node.name.startswith("debug") for node in effects)
    return is_pure and bool(_rewritten(outputs, facts) != outputs)


def _run(jaxpr: Any, known: Sequence[Facts], *arrays: Any) -> list[Any]:
    return evaluate(_rewritten(*_analysed(jaxpr, known, arrays)))[: len(opened(jaxpr)[0].outvars)]


def _with_guarded_bodies(facts: Analysis, node: Node) -> Any:
    """Return a node's function, with guards added inside its body if it is a loop or a branch."""
    if node.name not in _BODIES or facts[node].constant is True:
        return node.function
    key = _BODIES[node.name]
    original = node.equation.params[key]
    bodies = original if node.name == "cond" else (original,)
    known = _body_facts(node, bodies[0], facts)
    if not any(_needs_guards(body, known) for body in bodies):
        return node.function

    def retraced(body: Any) -> Any:
        avals = [variable.aval for variable in opened(body)[0].invars]
        return jax.make_jaxpr(functools.partial(_run, body, known))(*avals)

    def function(*arrays: Any) -> Any:
        if node.name == "remat2":
            policy = node.equation.params["policy"]
            return jax.checkpoint(functools.partial(_run, original, known), policy=policy)(*arrays)
        new = tuple(map(retraced, bodies))
        return apply(node.equation, *arrays, **{key: new if node.name == "cond" else new[0]})

    return function


def _body_facts(node: Node, body: Any, facts: Analysis) -> list[Facts]:
    """Return the `Facts` of a body's arguments that hold in every iteration."""

    def coarse(*cases: Facts) -> Facts:
        constant = all(case.constant is True for case in cases)
        pole = any(case.pole is not False for case in cases)
        return Facts(constant, pole, any(c.huge for c in cases), any(c.irregular for c in cases))

    count, params = len(opened(body)[0].invars), node.equation.params
    known = [coarse(facts[operand]) for operand in node.inputs[len(node.inputs) - count :]]
    first, carried = 0, 0
    if node.name == "scan":
        first, carried = scan_counts(node.equation)
    elif node.name == "while":
        first, carried = params["body_nconsts"], count - params["body_nconsts"]
    while carried:
        outputs, inner = _analysed(body, known)
        before = known[first : first + carried]
        after = [coarse(old, inner[new]) for old, new in zip(before, outputs, strict=False)]
        if after == before:
            break
        known[first : first + carried] = after
    return known
