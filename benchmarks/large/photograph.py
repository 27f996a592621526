"""A photograph from 8 coded diffraction patterns, beside a tuned subgradient method."""

from typing import Any

import jax
import jax.numpy as jnp

import proxlin_jax as pl

from ..harness import Timed, alone, compiled, memory, race, scratch
from ..peers import subgradient
from ..problems.diffraction import Instance, make, misfit, spectral_start
from ..report import Report


def _ours(p: Instance) -> Timed:
    start = spectral_start(p.masks, p.intensities, real=not jnp.iscomplexobj(p.image))

    def solve(x: jax.Array, args: Any, max_steps: int) -> pl.Solution:
        return pl.solve(misfit, x, pl.L1Norm(), args=args, max_steps=max_steps)

    return compiled(solve, start, p[1:], 1000)


def _slope(x: jax.Array, masks: jax.Array, intensities: jax.Array) -> jax.Array:
    waves = jnp.fft.fft2(masks * x, norm="ortho")
    signs = jnp.sign(waves.real**2 + waves.imag**2 - intensities)
    back = jnp.sum(masks.conj() * jnp.fft.ifft2(signs * waves), axis=0)
    return back if jnp.iscomplexobj(x) else back.real


def _cost(side: int) -> tuple[float, int, float, float]:
    p = make(side)
    run = _ours(p)
    counts = run.result.counts
    return p.error(run.result.x), int(counts.jvp + counts.vjp), scratch(run), memory()


def main(report: Report) -> None:
    """Recover a real and a complex picture, and then one with ten times the pixels."""
    side, target = report.scaled(256, 16), 1e-8 if jax.enable_x64.value else 1e-4
    for real in (True, False):
        p = make(side, real=real)
        ours = _ours(p)
        start, args, _ = ours.arguments
        cut = subgradient.cut_short(ours, p.error, target)
        peer = subgradient.tuned(_slope, start, args, p.error, target)
        race(ours, cut, peer, rounds=3)
        report.header("real" if real else "complex", "seconds", "compile seconds", "error")
        for name, run in (("to its own stop", ours), ("to the target", cut)):
            report.row(f"proxlin_jax, {name}", run.seconds, run.compile, p.error(run.result.x))
        report.row(
            f"subgradient, {peer.arguments[-1]} steps",
            peer.seconds,
            peer.compile,
            p.error(peer.result),
        )
    report.header("side", "error", "products", "GiB of scratch", "GiB for the process")
    for length in (side, round(side * 810 / 256)):
        report.row(length, *alone(_cost, length))
