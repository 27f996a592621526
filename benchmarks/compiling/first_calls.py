"""The wait for a first answer: under `jit` beside Optimistix, and outside it beside the model."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import proxlin_jax as pl

from ..harness import alone, once
from ..report import Report

_LENGTHS = range(40, 340, 10)


def _decay(t: Any, a: Any, b: Any, c: Any) -> Any:
    return a * jnp.exp(-b * t) + c


def _bell(t: Any, a: Any, b: Any, c: Any) -> Any:
    return a * jnp.exp(-(((t - b) / c) ** 2))


def _data(length: int, *, bell: bool = False) -> tuple[np.ndarray, np.ndarray]:
    t = np.linspace(0, 4, length)
    return t, 2 * np.exp(-((t - 1.5) ** 2) if bell else -t) + 0.3 + 0.01 * np.cos(40 * t)


def _first_jitted(solver: str) -> float:
    """Time tracing, compiling and running one solve, in a process that has only started JAX."""
    import optimistix as optx  # noqa: PLC0415 (only these processes need it)

    (t, y), start = _data(50), np.ones(3)

    def residual(x: Any, y: Any) -> Any:
        return _decay(t, *x) - y

    def solve(y: Any) -> Any:
        if solver != "Optimistix":
            return pl.least_squares(residual, start, args=(y,), loss=solver).x
        marquardt = optx.LevenbergMarquardt(1e-8, 1e-8)
        return optx.least_squares(residual, marquardt, jnp.asarray(start), y, throw=False).value

    jax.jit(jnp.sum)(y)
    return once(lambda: jax.jit(solve)(y)).seconds


def _model_alone(model: Callable[..., Any], length: int) -> Any:
    (t, _), p = _data(length), np.ones(3)

    def curve(p: Any, t: Any) -> Any:
        return model(t, *p)

    return jax.jit(curve)(p, t), jax.jit(jax.jacfwd(curve))(p, t)


def _fit(model: Callable[..., Any], length: int) -> Any:
    return pl.curve_fit(model, *_data(length, bell=model is _bell), [1, 1, 1])


def _outside_jit() -> dict[str, list[float]]:
    """After one fit, time each new situation for the model alone and for a fit."""
    cases = {
        "thirty lengths": lambda run: [run(_decay, length) for length in _LENGTHS],
        "a second model": lambda run: run(_bell, 25),
        "a repeated lambda": lambda run: run(lambda t, a, b, c: a * jnp.exp(-b * t) + c, 25),
    }
    _model_alone(_decay, 25)
    began = time.perf_counter()
    _fit(_decay, 25)
    times = {"the first fit": [np.nan, time.perf_counter() - began]}
    for name, case in cases.items():
        times[name] = [once(lambda c=case, r=run: c(r)).seconds for run in (_model_alone, _fit)]
    return times


_SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
t = np.linspace(0, 4, {length})
model = lambda t, a, b, c: {curve}
y = 2 * np.exp(-t) + 0.3 + 0.01 * np.cos(40 * t)
if {loss!r}:
    import proxlin_jax as pl
    assert pl.curve_fit(model, t, y, [1, 1, 1], loss={loss!r}).success
else:
    curve = lambda p: model(t, *p)
    jax.block_until_ready([jax.jit(f)(np.ones(3)) for f in (curve, jax.jacfwd(curve))])
"""


def _script(folder: str, loss: str, curve: str, length: int) -> float:
    """Time a whole script, with this folder as its cache. Without a loss it only jits the model."""
    command = [sys.executable, "-c", _SCRIPT.format(loss=loss, curve=curve, length=length)]
    # Python keeps the modules' bytecode, as it does for every installed package.
    settings = {"PROXLIN_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}
    environment = {**os.environ, **settings}
    return once(lambda: subprocess.run(command, env=environment, check=True).returncode).seconds


def _scripts(loss: str) -> list[float]:
    """Time a script with an empty cache, a later one with another model, and that model alone."""
    with tempfile.TemporaryDirectory() as folder:
        first = _script(folder, loss, "a * jnp.exp(-b * t) + c", 50)
        return [first, *(_script(folder, k, "a / (1 + b * t) ** 3 + c", 70) for k in (loss, ""))]


def _first_gradient(differentiate: bool) -> float:
    """Time a small program's first solve, or the first gradient of its value."""

    def least(p: Any) -> Any:
        return pl.minimize(lambda x: x @ x, [3.0, 1, 2], ineq=lambda x: jnp.prod(x) - p).value

    jax.jit(jnp.sum)(np.ones(2))
    return once(lambda: (jax.grad(least) if differentiate else least)(2.0)).seconds


def main(report: Report) -> None:
    """Give the medians over new processes, which take turns."""
    rounds, solvers = report.scaled(3), ("Optimistix", "linear", "l1")
    times = np.median([[alone(_first_jitted, s) for s in solvers] for _ in range(rounds)], axis=0)
    report.header("first jitted solve", "seconds", "over Optimistix")
    for solver, seconds in zip(solvers, times, strict=True):
        report.row(solver, seconds, seconds / times[0])
    columns = "empty cache, s", "after another fit, s", "the model alone, s", "ratio"
    report.header("a whole script", *columns)
    for loss in solvers[1:]:
        first, later, model = np.median([_scripts(loss) for _ in range(rounds)], axis=0)
        report.row(loss, first, later, model, later / model)

    solve, gradient = np.median(
        [[alone(_first_gradient, k) for k in (False, True)] for _ in range(rounds)], axis=0
    )
    report.header("outside jit", "first solve, s", "first gradient, s", "ratio")
    report.row("a small program", solve, gradient, gradient / solve)

    runs = [alone(_outside_jit) for _ in range(rounds)]
    report.header("outside jit", "seconds", "the model and its Jacobian alone", "ratio")
    for name in runs[0]:
        model, fit = np.median([run[name] for run in runs], axis=0)
        report.row(name, fit, model, fit / model)
