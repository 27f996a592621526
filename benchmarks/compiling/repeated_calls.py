"""Calls outside `jit`: the memory that new lambdas cost, and the time of a repeated small fit."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import proxlin_jax as pl

from ..harness import alone, eager, memory, race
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


def _small_fit(rounds: int, asynchronous: bool) -> tuple[float, ...]:
    jax.config.update("jax_cpu_enable_async_dispatch", asynchronous)
    t = np.linspace(0, 4, 50)
    y = 2.5 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=t.size)

    def fit(function: Callable[..., Any], xp: Any) -> Any:
        best, _ = function(lambda t, a, b, c: a * xp.exp(-b * t) + c, t, y, [1.0, 1.0, 0.0])
        return best

    ours = eager(lambda: fit(pl.curve_fit, jnp))
    peer = eager(lambda: fit(scipy.optimize.curve_fit, np))
    race(ours, peer, rounds=rounds)
    difference = np.max(np.abs(ours.result - peer.result))
    return 1e3 * ours.seconds, 1e3 * peer.seconds, ours.seconds / peer.seconds, difference


def main(report: Report) -> None:
    """Fit 3 unknowns to 40 points under L1 with a new lambda each time, then repeat one fit."""
    columns = "first calls", "further calls", "MiB gained", "seconds a call", "share of successes"
    report.header("each lambda captures", *columns)
    for kind, counts in _KINDS.items():
        first, calls = map(report.scaled, counts)
        report.row(kind, first, calls, *alone(_gain, kind, first, calls))
    report.header("a fit to 50 points", "our ms", "SciPy's ms", "ratio", "largest difference")
    for dispatch in ("asynchronous", "synchronous"):
        row = alone(_small_fit, report.scaled(500, 5), dispatch == "asynchronous")
        report.row(f"{dispatch} dispatch", *row)
