"""The case that Gpufit publishes, in float32 and in fits a second, beside Ceres's TinySolver."""

import functools
from typing import Any

import jax
import numpy as np

import proxlin_jax as pl

from ..harness import Timed, compiled, race
from ..peers import tiny_solver
from ..problems import spots
from ..report import Report


def _fit(start: jax.Array, image: jax.Array, **options: Any) -> jax.Array:
    return pl.least_squares(spots.residual, start, args=(image,), **options).x


def main(report: Report) -> None:
    """Fit to Gpufit's accuracy and to our default, copying the data to the device and back."""
    starts, images = spots.data(report.scaled(10**5 if jax.default_backend() == "cpu" else 10**6))

    def costs(xs: Any) -> np.ndarray:
        xs = np.asarray(xs, float).T[..., None]
        return np.sum(spots.residual(xs, images, np) ** 2, axis=1)

    def with_copies(executable: Any) -> Timed:
        return Timed(lambda: np.asarray(executable(starts, images)), (), 0.0).on()

    # The objective is flat at a minimum, so a share `ε` of it goes with a step of about `√ε`.
    rough = functools.partial(_fit, rtol=spots.TOLERANCE**0.5, max_steps=spots.MAX_STEPS)
    with jax.enable_x64(False):
        entries = {
            "batch, rtol=0.01": with_copies(pl.batch(rough)),
            "batch, default rtol": with_copies(pl.batch(_fit)),
            "batch under jit, rtol=0.01": with_copies(
                compiled(pl.batch(rough), starts, images).executable
            ),
        }
        least = costs(entries["batch, default rtol"].result)
        if tiny_solver.library() is None:
            report.note(tiny_solver.ABSENT)
        else:
            tolerance = spots.TOLERANCE * np.median(least)
            peer = functools.partial(tiny_solver.fit, "spot", spots.GRID, tolerance=tolerance)
            entries["TinySolver, one core"] = with_copies(lambda xs, ys: peer(ys, xs))
        race(*entries.values(), rounds=3)
    columns = "seconds", "fits a second", "share within Gpufit's tolerance of the least cost"
    report.header(f"{len(images):,} spots", *columns)
    least = np.min([costs(entry.result) for entry in entries.values()], axis=0)
    for name, entry in entries.items():
        share = np.mean(costs(entry.result) <= least * (1 + spots.TOLERANCE))
        report.row(name, entry.seconds, f"{len(images) / entry.seconds:,.0f}", f"{share:.2%}")
