"""The adapter that lets the driver run a user's own `init` and `step`."""

import dataclasses
from typing import Any

import jax

from .._core.packing import Packed
from .._linearization.problem import Composite, Problem
from .base import Method, State, Tolerance


@jax.tree_util.register_static
class _Flattened(Problem):
    """A `Problem` that stands for one that is already flattened."""

    _x0 = None

    def __init__(self, composite: Composite) -> None:
        self._flat = composite

    def _composite(self) -> Composite:
        return self._flat


@dataclasses.dataclass(frozen=True)
class Custom(Method):
    """A user's method. Its arrays and floats are traced, and its other attributes are static."""

    method: Packed

    def _init(self, problem: Composite, key: jax.Array | None) -> State:
        return _checked("init", self.method.unpack().init(_Flattened(problem), key=key))

    def _step(self, problem: Composite, state: State, tolerance: Tolerance) -> State:
        method, (rtol, atol, *_) = self.method.unpack(), tolerance
        stepped = _checked("step", method.step(_Flattened(problem), state, rtol=rtol, atol=atol))
        # One call is one step, however many it took inside, so that `max_steps` ends the loop.
        return dataclasses.replace(stepped, steps=state.steps + 1)


def _checked(name: str, state: Any) -> State:
    if not isinstance(state, State):
        raise TypeError(
            f"A method's `{name}` must return a `State`; got {type(state).__name__}. Keep anything "
            "else in its `memory`, with `dataclasses.replace(state, memory=...)`."
        )
    return state


def adapted(method: Method) -> Method:
    """Return a method whose `_init` and `_step` do what its `init` and `step` do."""
    package = __name__.partition(".")[0]
    modules = (getattr(call, "__module__", None) or "" for call in (method.init, method.step))
    is_builtin = all(module.partition(".")[0] == package for module in modules)
    return method if is_builtin else Custom(Packed.of(method))
