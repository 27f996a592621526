"""Ten thousand fits of a peak in one program, under each loss, beside Ceres's TinySolver.

A CPU runs the members in turn through one kernel. Lanes are what it gets without that kernel, and
what a GPU always gets.
"""

import functools
import os
from typing import Any
from unittest import mock

import jax
import numpy as np

import proxlin_jax as pl

from ..harness import Timed, compiled, race
from ..peers import tiny_solver
from ..problems.fits import MODELS, NOISE, T
from ..report import Report

_PEAK = MODELS["peak"]
# The options of each job, and its share of outliers. Many of the fits end on one of the bounds.
_JOBS: dict[str, tuple[dict[str, Any], float]] = {
    "squares": ({}, 0.0),
    "squares with bounds": ({"bounds": ([0, -0.8, 0.7, -1], [2.8, 1, 2, 1])}, 0.0),
    "Huber": ({"loss": "huber", "f_scale": 2 * NOISE}, 0.1),
    "L1": ({"loss": "l1"}, 0.1),
    "minimax": ({"loss": "linf"}, 0.0),
}
_ALSO_IN_LANES = ("squares", "squares with bounds", "L1")
# What gives TinySolver as many digits of `x` as our default gives us, and its own default.
_TOLERANCES = {"TinySolver, to 8 digits": 1e-16, "TinySolver, by default": 1e-6}


def _fits(job: str, count: int, *, kernel: bool) -> Timed:
    options, outliers = _JOBS[job]

    def fit(y: jax.Array) -> jax.Array:
        return pl.least_squares(_PEAK.residual, _PEAK.start, args=(y,), **options).x

    with mock.patch.dict(os.environ, PROXLIN_CPU_KERNEL=str(int(kernel))):
        jax.clear_caches()
        return compiled(jax.vmap(fit), _PEAK.data(count, outliers))


def _peers(ys: np.ndarray) -> dict[str, Timed]:
    """Return TinySolver's fits under squares. It needs float64 and a C++ compiler."""
    if ys.dtype != np.float64 or tiny_solver.library() is None:
        return {}
    fit = functools.partial(tiny_solver.fit, "peak", T, ys, np.tile(_PEAK.start, (len(ys), 1)))
    return {name: Timed(fit, (tolerance,), 0.0) for name, tolerance in _TOLERANCES.items()}


def main(report: Report) -> None:
    """Time each job, and TinySolver on squares."""
    count = report.scaled(10_000)
    entries = {job: _fits(job, count, kernel=True) for job in _JOBS}
    if jax.default_backend() == "cpu":
        entries |= {f"{job}, in lanes": _fits(job, count, kernel=False) for job in _ALSO_IN_LANES}
    peers = _peers(_PEAK.data(count))
    race(*entries.values(), *peers.values(), rounds=5)
    peer = next(iter(peers.values()), None)
    report.header("job", "seconds", "compile seconds", "speed over TinySolver's to 8 digits")
    for name, entry in (entries | peers).items():
        report.row(name, entry.seconds, entry.compile, peer and peer.seconds / entry.seconds)
    if peer is None:
        report.note(tiny_solver.ABSENT)
        return
    distances = np.linalg.norm(peer.executable(*peer.arguments) - entries["squares"].result, axis=1)
    report.note(f"To 8 digits, its median distance from our fit is {np.median(distances):.1e}.")
