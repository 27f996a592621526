"""Carrying JAX's settings, which its context managers hold per thread, into other threads."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax


def thread_settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """Return a context manager that gives any thread the settings that this one has now."""
    # JAX has no public list of its settings. If the private list is ever removed, fall back to the
    # settings that `jax` exports.
    known = getattr(jax.config, "_value_holders", None) or vars(jax)
    states: list[Any] = [state for state in known.values() if isinstance(state, _State)]
    values = [state.value for state in states]

    @contextlib.contextmanager
    def settings() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for state, value in zip(states, values, strict=True):
                if state.value != value:
                    stack.enter_context(state(value))
            yield

    return settings


_State: Any = type(jax.enable_x64)
