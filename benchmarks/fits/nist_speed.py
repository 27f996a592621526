"""NIST's regressions by least squares, beside Optimistix's Levenberg-Marquardt."""

from typing import Any

import jax
import numpy as np
import optimistix as optx

import proxlin_jax as pl

from ..harness import compiled, geometric_mean, race
from ..problems import nist
from ..report import Report


def _solvers(residual: nist.Residual) -> list[Any]:
    def ours(x: jax.Array, args: Any, rtol: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = pl.solve(residual, x, pl.SquaredL2(), args=args, rtol=rtol)
        return solution.x, solution.success

    def peer(x: jax.Array, args: Any) -> jax.Array:
        solver = optx.LevenbergMarquardt(rtol=1e-12, atol=1e-12)
        return optx.least_squares(
            lambda b, args: residual(b, *args), solver, x, args, max_steps=10_000, throw=False
        ).value

    return [ours, peer]


def main(report: Report) -> None:
    """Print each run's digits and times."""
    report.header(
        "run", "digits", "at rtol=0", "Optimistix digits", "µs", "Optimistix µs", "speed-up"
    )
    default = np.finfo(float).eps ** 0.5
    digits, successes, timings, compiles = [], 0, [], []
    for name in nist.NAMES:
        data = nist.load(name)
        ours, peer = _solvers(data.residual)
        ours = compiled(ours, data.starts[0], data.args, default)
        peer = compiled(peer, data.starts[0], data.args)
        for k, start in enumerate(data.starts, 1):
            pair = ours.on(start, data.args, default), peer.on(start, data.args)
            race(*pair, rounds=15)
            points = (
                pair[0].result[0],
                ours.on(start, data.args, 0 * default).result[0],
                pair[1].result,
            )
            digits.append([data.digits(x) for x in points])
            successes += bool(pair[0].result[1])
            timings.append([entry.seconds for entry in pair])
            compiles.append([entry.compile for entry in pair])
            report.row(
                f"{name} {k}",
                *digits[-1],
                *(round(1e6 * t) for t in timings[-1]),
                timings[-1][1] / timings[-1][0],
            )
    ratios = [theirs / mine for mine, theirs in timings]
    report.note(f"Successes: {successes} of {len(digits)}.")
    report.note(
        f"Least digits: {np.min(digits, 0).round(1)}. Mean digits: {np.mean(digits, 0).round(1)}."
    )
    report.note(
        f"Speed-up: {geometric_mean(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.0f}."
    )
    report.note(f"Slower on {sum(ratio < 1 for ratio in ratios)} runs.")
    report.note(
        f"Median compile seconds, ours and Optimistix's: {np.median(compiles, 0).round(2)}."
    )
