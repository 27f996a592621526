"""Optimal control with bounds on controls and states, beside IPOPT."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import proxlin_jax as pl

from ..harness import Timed, alone, compiled, eager, memory, once, race
from ..problems.control import PROBLEMS, Control
from ..report import Report

_COMPARED = "pendulum", "oscillator", "cart-pole"
_COLUMNS = "seconds", "steps", "objective", "IPOPT seconds", "its steps", "its objective"


def _ours(p: Control, intervals: int, **options: Any) -> Callable[[Any], pl.Minimum]:
    return lambda first: pl.minimize(**p.arguments(intervals), args=(first,), **options)


def _ipopt(p: Control, intervals: int) -> Callable[[Any], tuple[float, float]]:
    """Return a solve from a first state. CasADi expands the exact sparse derivatives beforehand."""
    if importlib.util.find_spec("casadi") is None:
        return lambda _: (np.nan, np.nan)
    import casadi  # noqa: PLC0415

    start, (lower, upper) = p.start(intervals), p.bounds(intervals)
    z, first = casadi.SX.sym("z", start.size), casadi.SX.sym("first", len(p.first))
    value, equations, path = p.parts(casadi, z, first)
    equal = casadi.vertcat(*equations)
    g = equal if path is None else casadi.vertcat(equal, path)
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    solver = casadi.nlpsol("solver", "ipopt", {"x": z, "p": first, "f": value, "g": g}, options)
    most = np.where(np.arange(g.shape[0]) < equal.shape[0], 0, np.inf)
    given = {"x0": start, "lbx": lower, "ubx": upper, "lbg": 0, "ubg": most}
    solve = functools.partial(solver, **{name: casadi.DM(a) for name, a in given.items()})

    def run(first: Any) -> tuple[float, float]:
        value = float(solve(p=np.asarray(first))["f"])
        return solver.stats()["iter_count"], value if solver.stats()["success"] else np.nan

    return run


def _row(
    report: Report, name: str, intervals: int, time: Callable[..., Timed], **options: Any
) -> None:
    first, peer = np.array((p := PROBLEMS[name]).first, float), _ipopt(p, intervals)
    ours, theirs = (
        time(_ours(p, intervals, **options), first),
        Timed(peer, (first,), 0.0, peer(first)),
    )
    race(ours, theirs, rounds=3 if intervals > 100 else 11)
    value = f"{ours.result.value:.7g}" if ours.result.success else "failed"
    row = ours.seconds, ours.result.steps, value, theirs.seconds, theirs.result[0]
    report.row(f"{name}, {intervals}", *row, f"{theirs.result[1]:.7g}", ours.compile)


def _scaling(intervals: int) -> tuple[float, int, float]:
    p, before = PROBLEMS["pendulum"], memory(peak=False)
    run = eager(_ours(p, intervals), np.array(p.first, float))
    return run.seconds, int(run.result.steps), memory() - before


def _many(report: Report) -> None:
    p = PROBLEMS["pendulum"]
    firsts = np.random.default_rng(0).normal(p.first, 0.1, (report.scaled(256), 2))
    ours, peer = compiled(jax.vmap(_ours(p, 50)), firsts), _ipopt(p, 50)
    race(ours, rounds=1)
    theirs = once(lambda: np.array([peer(first) for first in firsts]))
    report.header(
        f"{len(firsts)} first states", "seconds", "mean steps", "mean objective", "solved"
    )
    result, (steps, values) = ours.result, theirs.result.T
    report.row("vmap", ours.seconds, result.steps.mean(), result.value.mean(), result.success.sum())
    report.row("IPOPT", theirs.seconds, steps.mean(), np.nanmean(values), np.isfinite(values).sum())


def main(report: Report) -> None:
    """Print times and optima."""
    if importlib.util.find_spec("casadi") is None:
        report.note("IPOPT is skipped: it comes with CasADi, in the `bench` extra.")
    many = report.scaled(2000, 60)
    report.header("under jit", *_COLUMNS, "compilation")
    for name in _COMPARED:
        _row(report, name, 50, compiled)
    report.header("outside jit, with sparse=False", *_COLUMNS, "compilation")
    for name in _COMPARED:
        _row(report, name, 50, eager, sparse=False)
    report.header("outside jit", *_COLUMNS, "compilation")
    for name in PROBLEMS:
        _row(report, name, many, eager)
        jax.clear_caches()
    _many(report)
    report.header("pendulum's intervals", "seconds", "steps", "GiB gained")
    for intervals in (many, 10 * many):
        report.row(f"{intervals:,}", *alone(_scaling, intervals))
