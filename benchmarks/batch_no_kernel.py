"""The program that a GPU gets, run on a CPU: what it launches, and its time beside Optimistix's."""

import collections
import os
import re
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import lineax
import numpy as np

import proxlin_jax as pl

from .batch_speed import LOSSES, marquardt
from .harness import Timed, compiled, race
from .problems.fits import MODELS
from .report import Report

_CHUNK = 128  # One window.


def executed(entry: Timed) -> collections.Counter[str]:
    """Count how often each operation of a compiled program runs, from the profiler's trace."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(entry.executable(*entry.arguments))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in trace.planes for line in plane.lines for event in line.events)
    return collections.Counter(dict(event.stats).get("hlo_op", "") for event in events)


def _launches(entry: Timed) -> tuple[int, int, int]:
    """Return the loop tests, the conds and the other operations that one run makes."""
    text, counts = entry.executable.as_text(), executed(entry)
    kinds = dict(re.findall(r"%(\S+) = .*? ([a-z-]+)\(", text))
    tests = 0
    # A loop makes one test on entry, and one after each run of its body.
    for loop, name in re.findall(r"%(\S+) = .* while\(.*body=%([\w.-]+)", text):
        body = re.search(rf"^%{re.escape(name)} .*?^}}", text, re.MULTILINE | re.DOTALL)[0]
        tests += counts[loop] + max(counts[op] for op in re.findall(r"%(\S+) = ", body))
    by_kind: collections.Counter[Any] = collections.Counter()
    for name, count in counts.items():
        by_kind[kinds.get(name)] += count
    others = (
        n for kind, n in by_kind.items() if kind not in (None, "while", "conditional", "call")
    )
    return tests, by_kind["conditional"], sum(others)


def _count(report: Report) -> None:
    model = MODELS["peak"]
    columns = "mean steps", "most steps", "loop tests", "conds", "fused operations"
    report.header(f"a chunk of {_CHUNK} peaks", *columns)
    for name, (h, outliers) in LOSSES.items():
        ys = model.data(_CHUNK, outliers)
        entry = compiled(
            jax.vmap(lambda y, h=h: pl.solve(model.residual, model.start, h, args=(y,)).steps), ys
        )
        steps = np.asarray(entry.result)
        report.row(name, steps.mean(), steps.max(), *np.divide(_launches(entry), steps.max()))
    report.note(
        "The last three are for each step of the slowest member, as a CPU's XLA fuses them."
    )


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
    """Count and time with the CPU's kernel turned off."""
    if jax.default_backend() != "cpu":
        report.note("Skipped: it imitates a GPU, and `batch_speed` measures the real one.")
        return
    with mock.patch.dict(os.environ, PROXLIN_CPU_KERNEL="0"):
        _time(report)
        _count(report)
