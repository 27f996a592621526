"""Hock and Schittkowski's programs by `minimize`, beside SLSQP with jitted derivatives."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
import scipy.optimize

import proxlin_jax as pl

from ..harness import Timed, compiled, race
from ..problems import hock_schittkowski as hs
from ..report import Report

# Each jitted solve compiles for seconds, so only a sample is timed.
_TIMED_EVERY = 10


def _solve(p: hs.Program, x: jax.Array) -> tuple[jax.Array, ...]:
    result = pl.minimize(p.f, x, eq=p.eq, ineq=p.ineq, bounds=p.bounds)
    return result.x, result.status, result.steps


def slsqp(p: hs.Program) -> Timed:
    """Run SLSQP once, with jitted derivatives."""
    constraints = [
        {"type": kind, "fun": jax.jit(c), "jac": jax.jit(jax.jacfwd(c))}
        for kind, c in (("eq", p.eq), ("ineq", p.ineq))
        if c is not None
    ]
    f, bounds = jax.jit(jax.value_and_grad(p.f)), p.bounds and scipy.optimize.Bounds(*p.bounds)
    options = {"ftol": 1e-9, "maxiter": 1000}

    def run() -> Any:
        return scipy.optimize.minimize(
            f,
            p.start,
            jac=True,
            bounds=bounds,
            constraints=constraints,
            method="SLSQP",
            options=options,
        ).x

    return Timed(run, (), 0.0).on()


def main(report: Report) -> None:
    """Print the problems that either solver misses, and the totals."""
    warnings.simplefilter("ignore", RuntimeWarning)
    report.header("problem", "status", "steps", "solved", "SLSQP solved")
    solved, ratios, false_successes = [], [], 0
    for k, (name, optimum) in enumerate(hs.optima().items()):
        p = hs.load(name, optimum)
        (x, status, steps), peer = _solve(p, p.start), slsqp(p)
        solved.append([p.is_solved(x), p.is_solved(peer.result)])
        false_successes += bool(status == 0 and p.violation(x) > 1e-6)
        if all(solved[-1]) and k % _TIMED_EVERY == 0:
            race(ours := compiled(functools.partial(_solve, p), p.start), peer, rounds=7)
            ratios.append(peer.seconds / ours.seconds)
        if status or not all(solved[-1]):
            report.row(name, pl.Status(int(status)).name, steps, *solved[-1])
    report.note(f"Solved, of {len(solved)}, by us and by SLSQP: {np.sum(solved, 0)}.")
    report.note(f"Successes at an infeasible point: {false_successes}.")
    report.note(
        f"Median speed-up under jit, on {len(ratios)} that both solve: {np.median(ratios):.1f}; "
        f"slower on {sum(ratio < 1 for ratio in ratios)}."
    )
