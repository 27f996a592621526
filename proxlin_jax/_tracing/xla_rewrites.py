"""Rewriting a kernel's program so that XLA compiles it quickly into fast code.

Long reductions are merged, by `reductions.py`. XLA also duplicates a chain of scalar operations
into each operation that reads its result. So the result of a long chain is passed through `stored`,
which prevents that.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any

import jax

from .fusion import stored
from .graph import Operation, Value, flatten
from .reductions import is_long, reduce_together

_LONGEST_CHAIN = 15
_NEVER_COPIED = ("div", "dot_general", "exp", "log", "sqrt", "reduce_max", "reduce_sum")


def evaluate_tuned(jaxpr: Any, consts: Sequence[Any], *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr that has no effects and is not going to be differentiated."""
    inputs = [Value(array) for array in (*consts, *arguments)]
    operations, outputs = flatten(jaxpr, inputs, inlines=lambda _: True)
    ends = _ends_of_long_chains(operations)
    # An operation's depth is the most long reductions on any path to it. Reductions of equal depth
    # cannot depend on one another, so they can be merged.
    depths: dict[Operation | None, int] = {None: 0}
    rounds = collections.defaultdict(list)
    for operation in operations:
        long = is_long(operation.equation)
        depths[operation] = max((depths[v.source] for v in operation.inputs), default=0) + long
        rounds[depths[operation], not long].append(operation)
    for (_, is_plain), group in sorted(rounds.items()):
        if not is_plain:
            reduce_together(group)
        for operation in group if is_plain else ():
            _apply(operation, hide=operation in ends)
    return [value.array for value in outputs]


def _is_plain_branch(operation: Operation) -> bool:
    """Tell whether this is a `cond` on a value, and not one that chooses by platform."""
    return operation.name == "cond" and not operation.equation.params.get("branches_platforms")


def _ends_of_long_chains(operations: list[Operation]) -> set[Operation]:
    users = collections.Counter(value.source for o in operations for value in set(o.inputs))
    chains: dict[Operation | None, frozenset[Operation]] = {}
    ends = set()
    for operation in operations:
        equation, shared = operation.equation, users[operation] > 1
        if is_long(equation) or equation.primitive.multiple_results:
            continue
        chain = frozenset([operation]).union(*(chains.get(v.source, ()) for v in operation.inputs))
        if shared and len(chain) > _LONGEST_CHAIN and equation.outvars[0].aval.size == 1:
            ends.add(operation)
        elif not (shared and operation.name in _NEVER_COPIED):
            chains[operation] = chain
    return ends


def _apply(operation: Operation, *, hide: bool) -> None:
    arrays, params = [value.array for value in operation.inputs], operation.equation.params
    if operation.is_plain_loop:
        results = _loop(arrays, **params)
    elif _is_plain_branch(operation):
        branches = [
            functools.partial(evaluate_tuned, branch.jaxpr, branch.consts)
            for branch in params["branches"]
        ]
        results = jax.lax.switch(arrays[0], branches, *arrays[1:])
    else:
        results = operation(*arrays)
    for value, array in zip(operation.outputs, results, strict=True):
        value.array = stored(array, fewest=0) if hide else array


def _loop(
    arrays: list[Any],
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Any]:
    def run(closed: Any, captured: list[Any], carry: list[Any]) -> list[Any]:
        return evaluate_tuned(closed.jaxpr, closed.consts, *captured, *carry)

    split = cond_nconsts + body_nconsts
    return jax.lax.while_loop(
        lambda carry: run(cond_jaxpr, arrays[:cond_nconsts], carry)[0],
        functools.partial(run, body_jaxpr, arrays[cond_nconsts:split]),
        arrays[split:],
    )
