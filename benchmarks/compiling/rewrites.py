"""What each rewrite of a traced program buys, on the jobs that it was written for."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import proxlin_jax as pl

from ..fits import fit_sizes
from ..harness import Timed, compiled, race
from ..problems import bundle_adjustment
from ..problems.fits import MODELS
from ..report import Report


def _peaks(report: Report, loss: str) -> Timed:
    peak = MODELS["peak"]

    def fit(y: jax.Array) -> jax.Array:
        return pl.least_squares(peak.residual, peak.start, args=(y,), loss=loss).x

    return compiled(jax.vmap(fit), peak.data(report.scaled(10_000), 0.1 * (loss == "l1")))


def _curve(report: Report, unknowns: int, points: int) -> Timed:
    t, y, start = fit_sizes.problem(unknowns, report.scaled(points, 5 * unknowns))
    return compiled(lambda t, y: fit_sizes.fitted(t, y, start).x, t, y)


def _python_loop(_: Report) -> Timed:
    t, y, start = fit_sizes.problem(90, 1000)

    def model(t: jax.Array, p: jax.Array) -> Any:
        return sum(a * jax.numpy.exp(-(((t - b) / c) ** 2) / 2) for a, b, c in p.reshape(-1, 3))

    return compiled(lambda t, y: pl.curve_fit(model, t, y, {"p": start}).x, t, y)


def _bundle(_: Report) -> Timed:
    start, seen = bundle_adjustment.load(name="Trafalgar")
    options = {"args": (seen,), "sparse": True}
    return compiled(lambda x: pl.least_squares(bundle_adjustment.residual, x, **options).x, start)


_JOBS: dict[str, Callable[[Report], Timed]] = {
    "10,000 peaks under L1": functools.partial(_peaks, loss="l1"),
    "10,000 minimax peaks": functools.partial(_peaks, loss="linf"),
    "a million points": functools.partial(_curve, unknowns=6, points=1_000_000),
    "36 unknowns": functools.partial(_curve, unknowns=36, points=2000),
    "a Python loop over 30 peaks": _python_loop,
    "Trafalgar": _bundle,
}
# For each rewrite: the names whose new values turn it off, and its jobs.
_REWRITES: dict[str, tuple[dict[str, Any], list[str]]] = {
    "merged reductions in the kernel": (
        {"_tracing.reductions._is_long": lambda _: False},
        ["10,000 peaks under L1", "10,000 minimax peaks"],
    ),
    "stored arrays": (
        {"_tracing.fusion._through_a_call": lambda: lambda array: array},
        ["Trafalgar"],
    ),
    "short sums": (
        {"_tracing.short_sums._written_out": lambda *_: None},
        ["a million points", "36 unknowns"],
    ),
    "rerolling": (
        {"_core.routing.FEWEST_OPERATIONS_TO_REROLL": np.inf},
        ["a Python loop over 30 peaks"],
    ),
}


def _run(report: Report, job: str, changes: dict[str, Any]) -> Timed:
    with contextlib.ExitStack() as patches:
        for name, value in changes.items():
            patches.enter_context(mock.patch(f"proxlin_jax.{name}", value))
        jax.clear_caches()
        return _JOBS[job](report)


def main(report: Report) -> None:
    """Give each job's time and compile time without a rewrite, over those with all of them."""
    usual = functools.cache(lambda job: _run(report, job, {}))
    report.header("without", "job", "seconds with it", "time", "compile time")
    for rewrite, (changes, jobs) in _REWRITES.items():
        for job in jobs:
            race(fast := usual(job), plain := _run(report, job, changes), rounds=3)
            ratios = plain.seconds / fast.seconds, plain.compile / fast.compile
            report.row(rewrite, job, fast.seconds, *ratios)
