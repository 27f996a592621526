"""The program that a GPU gets, run on a CPU: its time beside Optimistix's."""

import os
from unittest import mock

import jax
import lineax

import proxlin_jax as pl

from .batch_speed import marquardt
from .harness import compiled, race
from .problems.fits import MODELS
from .report import Report


def _time(report: Report) -> None:
    model = MODELS["peak"]
    ys = model.data(report.scaled(10_000))
    fits = pl.batch(lambda y: pl.least_squares(model.residual, model.start, args=(y,)).x)
    entries = {
        "batch under jit": compiled(fits, ys),
        "Optimistix LM": compiled(jax.vmap(marquardt(model, lineax.QR())), ys),
    }
    race(*entries.values(), rounds=3)
    report.header(f"{len(ys):,} peaks", "seconds", "our speed-up")
    for name, entry in entries.items():
        report.row(name, entry.seconds, entry.seconds / entries["batch under jit"].seconds)


def main(report: Report) -> None:
    """Time a batch with the CPU's kernel turned off."""
    if jax.default_backend() != "cpu":
        report.note("Skipped: it imitates a GPU, and `batch_speed` measures the real one.")
        return
    with mock.patch.dict(os.environ, PROXLIN_CPU_KERNEL="0"):
        _time(report)
