"""Timing and reporting."""

import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass
class Timed:
    """A compiled function with its arguments, its result for them, and its times in seconds."""

    executable: Callable[..., Any]
    arguments: tuple[Any, ...]
    compile: float
    result: Any = None
    seconds: float = np.nan

    def on(self, *arguments: Any) -> "Timed":
        """Run the same executable once on these arguments, which move to the device first."""
        arguments = jax.device_put(arguments)
        result = jax.block_until_ready(self.executable(*arguments))
        return Timed(self.executable, arguments, self.compile, result)


def compiled(function: Callable[..., Any], *arguments: Any) -> Timed:
    """Compile `function`, and run it once."""
    began = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return Timed(executable, (), time.perf_counter() - began).on(*arguments)


def race(*entries: Timed, rounds: int) -> None:
    """Set each entry's median time. They take turns, so that a slow spell costs them all alike."""
    times = np.empty((rounds, len(entries)))
    for index in np.ndindex(times.shape):
        entry, began = entries[index[1]], time.perf_counter()
        jax.block_until_ready(entry.executable(*entry.arguments))
        times[index] = time.perf_counter() - began
    for entry, seconds in zip(entries, np.median(times, axis=0), strict=True):
        entry.seconds = float(seconds)


def geometric_mean(values: Iterable[float]) -> float:
    """Return the geometric mean."""
    return float(np.exp(np.mean(np.log(list(values)))))


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def header(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))
