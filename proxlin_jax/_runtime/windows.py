"""Running a loop under `vmap` so that finished members do not wait for the slowest.

JAX runs every member until the last has ended. Here a window of members runs until most of them
have ended. The rest are put back, to fill a later window with the stragglers of other windows.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .graph import Operation, Value, flatten
from .jaxprs import largest_array

# The most members in a window, and the most entries in its largest array. On a CPU a window should
# stay in the cache. On an accelerator it should fill the device.
_CPU_WINDOW, _ACCELERATOR_WINDOW = (128, 2**16), (2**14, 2**24)
# A window ends when this share of it is still running, unless it is the last.
_STRAGGLERS = 0.25


def evaluate_in_windows(jaxpr: Any, consts: Sequence[Any], *arguments: Any) -> list[Any]:
    """Evaluate a jaxpr that has no effects, with this rule of `vmap` for its outermost loops."""
    inputs = [Value(array) for array in (*consts, *arguments)]
    operations, outputs = flatten(jaxpr, inputs, inlines=lambda _: False)
    # A window would gather its members from every device that shares the batch.
    local = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes
    for operation in operations:
        apply = _with_rule(operation) if local and operation.is_plain_loop else operation
        results = apply(*(value.array for value in operation.inputs))
        for value, result in zip(operation.outputs, results, strict=True):
            value.array = result
        # A rule outlives the trace, and must not keep its tracers alive through the operation.
        operation.inputs, operation.outputs = [], []
    return [value.array for value in outputs]


def _with_rule(loop: Operation) -> Any:
    def run(*arrays: Any) -> list[Any]:
        return loop(*arrays)

    def batched(size: Any, mapped: list[bool], *arrays: Any) -> tuple[list[Any], list[bool]]:
        most, entries = _CPU_WINDOW if jax.default_backend() == "cpu" else _ACCELERATOR_WINDOW
        width = max(1, min(most, entries // max(largest_array(params["body_jaxpr"]), 1)))
        if isinstance(size, int) and size >= 2 * width:
            results = _Pool(params, mapped, arrays).run(size, width)
        else:
            results = jax.vmap(run, [0 if own else None for own in mapped])(*arrays)
        return results, [True] * len(results)

    params, custom = loop.equation.params, jax.custom_batching.custom_vmap(run)
    custom.def_vmap(batched)
    return custom


class _Pool(NamedTuple):
    """A loop's parameters, and its operands: the test's constants, the body's, and the carry."""

    params: dict[str, Any]
    mapped: list[bool]
    arrays: Sequence[Any]

    def run(self, size: int, width: int) -> list[Any]:
        def turn(state: tuple[list[Any], jax.Array, jax.Array]) -> Any:
            carry, going, turns = state
            # Those that have had the fewest turns go first, so a window's members are at one stage.
            index = jnp.argsort(jnp.where(going, turns, jnp.iinfo(turns.dtype).max))[:width]
            take = functools.partial(jnp.take, indices=index, axis=0, mode="clip")
            left = jnp.where(jnp.sum(going) > width, int(_STRAGGLERS * width), 0)
            window = self._advance(take, jax.tree.map(take, (carry, going)), left)

            def put(whole: jax.Array, part: jax.Array) -> jax.Array:
                return whole.at[index].set(part, unique_indices=True, mode="promise_in_bounds")

            return jax.tree.map(put, state, (*window, take(turns) + 1))

        first = self.params["cond_nconsts"] + self.params["body_nconsts"]
        carry = [
            array if own else jax.lax.broadcast(array, (size,))
            for array, own in zip(self.arrays[first:], self.mapped[first:], strict=True)
        ]
        start = carry, self._part("cond", lambda array: array)(carry)[0], jnp.zeros(size, jnp.int32)
        return list(jax.lax.while_loop(lambda state: jnp.any(state[1]), turn, start)[0])

    def _advance(self, take: Callable[[Any], Any], window: Any, left: jax.Array) -> Any:
        """Run a window, a carry with its members' tests, until only `left` are going."""
        test, body = self._part("cond", take), self._part("body", take)

        def advance(window: tuple[list[Any], jax.Array]) -> tuple[list[Any], jax.Array]:
            carry, going = window
            keep = functools.partial(jax.vmap(jax.lax.select), going)
            carry = jax.tree.map(keep, body(carry), carry)
            return carry, test(carry)[0]

        return jax.lax.while_loop(lambda window: jnp.sum(window[1]) > left, advance, window)

    def _part(self, name: str, take: Callable[[Any], Any]) -> Callable[[list[Any]], list[Any]]:
        """Return the loop's "cond" or "body" as a function of the carry of the members taken."""
        first = 0 if name == "cond" else self.params["cond_nconsts"]
        places, closed = (
            range(first, first + self.params[f"{name}_nconsts"]),
            self.params[f"{name}_jaxpr"],
        )
        own = {k: take(self.arrays[k]) for k in places if self.mapped[k]}

        def member(own: dict[int, Any], carry: list[Any]) -> list[Any]:
            captured = (own.get(k, self.arrays[k]) for k in places)
            return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *captured, *carry)

        return functools.partial(jax.vmap(member), own)
