"""Robust phase retrieval, beside a tuned subgradient method and a loop over CVXPY."""

import time

import jax
import jax.numpy as jnp

import proxlin_jax as pl

from ..harness import Timed, alone, compiled, memory, race
from ..peers import subgradient
from ..problems.phase_retrieval import Instance, make, misfit
from ..report import Report

_TARGET = 1e-10
# Its default tolerances let Clarabel get no closer, so it is not charged for trying.
_CLARABEL_LIMIT = 1e-7


def _peak_memory() -> float:
    for p in (make(), make(condition=100), make(condition=100, rotate=True)):
        pl.solve(misfit, p.start, pl.L1Norm(), args=(p.a, p.b))
    return memory()


def _ours(x: jax.Array, a: jax.Array, b: jax.Array, max_steps: int) -> pl.Solution:
    return pl.solve(misfit, x, pl.L1Norm(), args=(a, b), max_steps=max_steps)


def _tuned_subgradient(p: Instance) -> Timed:
    def slope(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        image = a @ x
        return (jnp.sign(image**2 - b) * image) @ a

    return subgradient.tuned(slope, p.start, (p.a, p.b), p.error, _TARGET)


def _cvxpy_loop(p: Instance) -> tuple[float, float, int]:
    """Return the error, seconds and steps of undamped prox-linear steps, the fastest kind here."""
    import cvxpy as cp  # noqa: PLC0415 (it would count in the process that measures memory)

    x, steps, began = p.start, 0, time.perf_counter()
    while p.error(x) > _CLARABEL_LIMIT and steps < 10:
        image, step = p.a @ x, cp.Variable(x.size)
        residual = image**2 - p.b + (2 * image[:, None] * p.a) @ step
        cp.Problem(cp.Minimize(cp.norm1(residual))).solve(solver=cp.CLARABEL)
        x, steps = x + step.value, steps + 1
    return p.error(x), time.perf_counter() - began, steps


def main(report: Report) -> None:
    """Print errors and times for 400 unknowns and 3,200 measurements."""
    first = make()
    solver = compiled(_ours, first.start, first.a, first.b, 1000)
    report.header(
        "matrix", "error", "seconds", "peer", "its error", "its seconds", "our time over its"
    )
    for seed in range(3):
        p = make(seed=seed)
        ours, peer = solver.on(p.start, p.a, p.b, 1000), _tuned_subgradient(p)
        cut = subgradient.cut_short(ours, p.error, _TARGET)
        race(ours, cut, peer, rounds=15)
        for name, run in (("to its own stop", ours), ("to the target", cut)):
            figures = "subgradient", p.error(peer.result), peer.seconds, run.seconds / peer.seconds
            report.row(
                f"Gaussian, seed {seed}, {name}", p.error(run.result.x), run.seconds, *figures
            )
    for name, rotate in (("condition 100, rotated", True), ("condition 100", False)):
        p = make(condition=100, rotate=rotate)
        ours = solver.on(p.start, p.a, p.b, 1000)
        race(ours, rounds=3)
        others: list[str | float] = ["none"] * 4
        if not rotate:
            error, seconds, steps = _cvxpy_loop(p)
            others = [f"CVXPY, {steps} steps", error, seconds, ours.seconds / seconds]
        report.row(name, p.error(ours.result.x), ours.seconds, *others)
    report.note(f"Compile time: {solver.compile:.1f} s.")
    report.note(f"A process that solves all three kinds peaks at {alone(_peak_memory):.2f} GiB.")
