"""Ten thousand fits in one program: beside Ceres's TinySolver, and each loss beside squares."""

import functools

import jax
import numpy as np

import proxlin_jax as pl

from ..harness import Timed, compiled, race
from ..peers import tiny_solver
from ..problems.fits import MODELS, Model, T
from ..report import Report
from .batch_speed import LOSSES, evaluations, ours

# TinySolver's default, and what gives it as many digits of `x` as our default gives us.
_TOLERANCES = {"TinySolver, to 8 digits": 1e-16, "TinySolver, by default": 1e-6}


def _squares(report: Report, name: str, model: Model) -> Timed:
    h, ys = pl.SquaredL2(), model.data(report.scaled(10_000))
    entries = {"ours": compiled(jax.vmap(ours(model, h)), ys)}
    if ys.dtype != np.float64 or tiny_solver.library() is None:
        report.note(tiny_solver.ABSENT if ys.dtype == np.float64 else "TinySolver needs float64.")
    else:
        starts = np.tile(model.start, (len(ys), 1))
        for label, tolerance in _TOLERANCES.items():
            run = functools.partial(tiny_solver.fit, name, T, ys, starts, tolerance)
            entries[label] = Timed(run, (), 0.0).on()
    floor = evaluations(model, h, ys)
    race(*entries.values(), floor, rounds=7)
    best = entries["ours"]
    report.header(f"{name}, squares", "seconds", "our speed-up", "median distance from our fit")
    for label, entry in entries.items():
        distance = np.median(np.linalg.norm(entry.result - best.result, axis=1))
        report.row(label, entry.seconds, entry.seconds / best.seconds, distance)
    report.note(
        f"We take {best.seconds / floor.seconds:.2f} times as long as `c` and its Jacobian."
    )
    return best


def main(report: Report) -> None:
    """Time both models under squares, and the peak under every loss."""
    squares = {name: _squares(report, name, model) for name, model in MODELS.items()}
    model, entries = MODELS["peak"], {"squares": squares["peak"]}
    for name, (h, outliers) in LOSSES.items():
        if name not in entries:
            ys = model.data(report.scaled(10_000), outliers)
            entries[name] = compiled(jax.vmap(ours(model, h)), ys)
    race(*entries.values(), rounds=7)
    report.header("peak", "seconds", "compile seconds", "over squares")
    for name, entry in entries.items():
        report.row(name, entry.seconds, entry.compile, entry.seconds / entries["squares"].seconds)
