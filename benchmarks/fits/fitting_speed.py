"""The statistics around a fit, beside iminuit, ODRPACK and SciPy."""

import functools
import warnings
from typing import Any

import iminuit
import jax.numpy as jnp
import numpy as np
import odrpack

import proxlin_jax as pl

from ..harness import Timed, compiled, eager, once, race
from ..problems.everyday import MODELS
from ..reliability.rough_starts import PEERS, Case, count_best, fit_all
from ..report import Report

_T = np.linspace(-5, 5, 64)
_TRUTH, _START = np.array([40, 0.3, 0.9, 1.5]), np.array([30, 0, 1.2, 1.0])
_ONE_SIGMA, _STARTS = 0.682689492, 64


def _peak(t: Any, height: Any, centre: Any, width: Any, floor: Any, xp: Any = jnp) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2) + floor


def _counts(count: int) -> np.ndarray:
    return np.random.default_rng(0).poisson(_peak(_T, *_TRUTH, np), (count, _T.size)).astype(float)


def _migrad(y: np.ndarray) -> iminuit.Minuit:
    """Fit with iminuit at its fastest: a bare NumPy cost, its gradient, and strategy 0."""

    def cost(p: np.ndarray) -> float:
        mu = np.maximum(_peak(_T, *p, np), 1e-300)
        return mu.sum() - y @ np.log(mu)

    def gradient(p: np.ndarray) -> np.ndarray:
        z = (_T - p[1]) / p[2]
        bell = np.exp(-z * z / 2)
        weight = 1 - y / np.maximum(p[0] * bell + p[3], 1e-300)
        shift = p[0] / p[2] * bell * z
        return np.array([weight @ bell, weight @ shift, weight @ (shift * z), weight.sum()])

    minuit = iminuit.Minuit(cost, _START, grad=gradient)
    minuit.errordef, minuit.strategy, minuit.errors = 0.5, 0, [3, 0.05, 0.05, 0.2]
    return minuit.migrad()


def _poisson_fit(y: Any, **options: Any) -> pl.Fit:
    return pl.curve_fit(_peak, _T, y, _START, loss="poisson", **options)


def _compare(report: Report, task: str, ours: Timed, peer: Timed, difference: float) -> None:
    report.row(task, ours.seconds, peer.seconds, peer.seconds / ours.seconds, difference)


def _batch(report: Report) -> None:
    y = _counts(report.scaled(10_000, least=10))
    ours = eager(pl.batch(_poisson_fit), y)
    race(ours, rounds=5)
    peer = once(lambda: np.array([_migrad(row).hesse().values for row in y]))
    difference = np.max(np.abs(ours.result.x - peer.result) / ours.result.stderr)
    _compare(report, f"{len(y)} Poisson fits with errors; iminuit", ours, peer, difference)


def _profile(report: Report) -> None:
    def minos(y: Any) -> np.ndarray:
        minuit = _migrad(np.asarray(y)).hesse().minos()
        return np.array([[e.lower, e.upper] for e in minuit.merrors.values()]).T + minuit.values

    (y,) = _counts(1)
    ours = compiled(functools.partial(_poisson_fit, profile=_ONE_SIGMA), y)
    peer = Timed(minos, (), 0.0).on(y)
    race(ours, peer, rounds=21)
    fit = ours.result
    difference = np.max(np.abs(np.array([fit.lower, fit.upper]) - peer.result) / fit.stderr)
    _compare(report, "a Poisson fit with all profile intervals; MINOS", ours, peer, difference)


def _errors_in_x(report: Report) -> None:
    rng, count = np.random.default_rng(0), report.scaled(100_000, least=100)
    t = np.linspace(0, 5, count)
    x, y = rng.normal(t, 0.05), rng.normal(5 * np.exp(-0.8 * t) + 1, 0.1)
    start = np.array([4, 1, 0.5])

    def decay(x: Any, a: Any, k: Any, b: Any, xp: Any = jnp) -> Any:
        return a * xp.exp(-k * x) + b

    def by_parameters(x: np.ndarray, p: np.ndarray) -> np.ndarray:
        fall = np.exp(-p[1] * x)
        return np.array([fall, -p[0] * x * fall, np.ones_like(x)])

    def odr() -> Any:
        return odrpack.odr_fit(
            lambda x, p: decay(x, *p, np),
            x,
            y,
            start,
            weight_x=0.05**-2,
            weight_y=0.1**-2,
            jac_beta=by_parameters,
            jac_x=lambda x, p: -p[0] * p[1] * np.exp(-p[1] * x),
        ).beta

    ours = compiled(lambda x, y: pl.curve_fit(decay, x, y, start, sigma=0.1, sigma_x=0.05), x, y)
    peer = once(odr)
    race(ours, peer, rounds=3)
    difference = np.max(np.abs(ours.result.x - peer.result) / ours.result.stderr)
    _compare(report, f"errors in x, {count} points; odrpack", ours, peer, difference)


def _starts(report: Report) -> None:
    count = report.scaled(40, least=3)
    cases = {name: Case.of(model, "linear", count) for name, model in MODELS.items()}
    ours, peer = fit_all(cases, "float64", _with_starts, together=False), {}
    best = sum(count_best(cases[name], cases[name].cost(x)) for name, (x, _, _) in ours().items())
    for label, options in PEERS.items():
        runs = {name: once(functools.partial(c.peer, **options)) for name, c in cases.items()}
        hits = sum(count_best(cases[name], run.result) for name, run in runs.items())
        peer[f"SciPy {label}, one start"] = hits, [run.seconds for run in runs.values()]
    times = [once(functools.partial(ours, [name])).seconds for name in cases]
    report.header("solver", "share of best fits", "seconds", "our time over this")
    for label, (hits, seconds) in {f"ours, {_STARTS} starts": (best, times), **peer}.items():
        ratio = np.median(np.divide(times, seconds))
        report.row(label, f"{hits / (count * len(cases)):.1%}", np.median(seconds) / count, ratio)
    report.note(
        f"{len(cases)} models from {count} rough starts each. Times and their ratios are medians "
        "over the models. SciPy has an exact Jacobian."
    )


def _with_starts(*arguments: Any, **options: Any) -> pl.Solution:
    return pl.least_squares(*arguments, starts=_STARTS, **options)


def main(report: Report) -> None:
    """Time each task under `jit` or `batch`, and compare the answers."""
    warnings.simplefilter("ignore", RuntimeWarning)
    report.header("task; peer", "seconds", "peer's seconds", "speed-up", "difference / stderr")
    for task in (_batch, _profile, _errors_in_x):
        task(report)
    _starts(report)
