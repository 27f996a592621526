"""Calls outside `jit`: the memory that new lambdas cost."""

import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import proxlin_jax as pl

from ..harness import alone, memory
from ..report import Report

# What each lambda captures, the calls that come first, and those that are measured. A new float
# compiles a new model, so those first calls must fill the cache.
_KINDS = {"new arrays": (100, 1000), "a new Python float": (140, 100)}


def _new_lambda(kind: str, rng: np.random.Generator) -> Callable[[Any], Any]:
    a = rng.normal(size=(40, 3))
    y = np.tanh(a @ [0.3, -0.2, 0.1]) + 0.05 * rng.normal(size=40)
    gain = 1.0 if kind == "new arrays" else rng.uniform(1, 2)
    return lambda x: gain * jnp.tanh(a @ x) - y


def _gain(kind: str, first: int, calls: int) -> tuple[float, float, float]:
    """Return the MiB gained after the first calls, the seconds a call, and the successes' share."""
    rng = np.random.default_rng(0)

    def solves(count: int) -> list[bool]:
        problems = (_new_lambda(kind, rng) for _ in range(count))
        return [bool(pl.least_squares(c, np.zeros(3), loss="l1").success) for c in problems]

    solves(first)
    before, began = memory(peak=False), time.perf_counter()
    successes = solves(calls)
    seconds = (time.perf_counter() - began) / calls
    return 1024 * (memory(peak=False) - before), seconds, float(np.mean(successes))


def main(report: Report) -> None:
    """Fit 3 unknowns to 40 points under L1 with a new lambda each time."""
    columns = "first calls", "further calls", "MiB gained", "seconds a call", "share of successes"
    report.header("each lambda captures", *columns)
    for kind, counts in _KINDS.items():
        first, calls = map(report.scaled, counts)
        report.row(kind, first, calls, *alone(_gain, kind, first, calls))
