"""Ten thousand peaks in lanes and as a CPU runs them by default, beside Ceres's TinySolver.

The lanes are plain JAX, and are what a GPU gets. On JAX 0.10.2 the default is the marked kernel.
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
from ..problems.fits import MODELS, T
from ..report import Report

_PEAK = MODELS["peak"]
# The options of each job, and its share of outliers. Many of the fits end on one of the bounds.
_JOBS: dict[str, tuple[dict[str, Any], float]] = {
    "squares": ({}, 0.0),
    "squares with bounds": ({"bounds": ([0, -0.8, 0.7, -1], [2.8, 1, 2, 1])}, 0.0),
    "L1": ({"loss": "l1"}, 0.1),
}


def _fits(options: dict[str, Any], ys: np.ndarray, *, kernel: bool) -> Timed:
    def fit(y: jax.Array) -> jax.Array:
        return pl.least_squares(_PEAK.residual, _PEAK.start, args=(y,), **options).x

    with mock.patch.dict(os.environ, PROXLIN_CPU_KERNEL=str(int(kernel))):
        jax.clear_caches()
        return compiled(jax.vmap(fit), ys)


def main(report: Report) -> None:
    """Time each job both ways, and TinySolver on squares."""
    if jax.default_backend() != "cpu":
        report.note("Skipped: it imitates a GPU, and `batch_speed` measures the real one.")
        return
    count, entries = report.scaled(10_000), {}
    for name, (options, outliers) in _JOBS.items():
        for way in ("lanes", "default"):
            entries[name, way] = _fits(
                options, _PEAK.data(count, outliers), kernel=way == "default"
            )
    ys, peer = _PEAK.data(count), Timed(lambda: None, (), 0.0)
    if has_peer := ys.dtype == np.float64 and tiny_solver.library() is not None:
        starts = np.tile(_PEAK.start, (count, 1))
        peer = Timed(functools.partial(tiny_solver.fit, "peak", T, ys, starts, 1e-16), (), 0.0)
    race(*entries.values(), peer, rounds=3)
    report.header("job", "way", "seconds", "compile seconds", "speed over TinySolver's on squares")
    for (name, way), entry in entries.items():
        speed = peer.seconds / entry.seconds if has_peer else None
        report.row(name, way, entry.seconds, entry.compile, speed)
    report.note(f"TinySolver takes {peer.seconds:.3g} s." if has_peer else tiny_solver.ABSENT)
