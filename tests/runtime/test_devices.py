"""Several devices, several hosts, and programs lowered for a GPU."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import proxlin_jax as pl


def run_sharded(*argument_lists):
    # A proxy would take the coordinator's traffic off this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.runtime.sharded", *arguments],
            cwd=Path(__file__).parents[2],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in argument_lists
    ]
    try:
        for process in processes:
            assert "All answers agree." in process.communicate(timeout=400)[0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_devices():
    run_sharded([])


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_sharded([port, "0"], [port, "1"])


def component(x, a, b):
    return jnp.sum(a * x) ** 2 - b


METHODS = {
    "Direct": (pl.SquaredL2(), pl.Adaptive(pl.Direct())),
    "Newton": (pl.Huber(), pl.Adaptive(pl.Newton())),
    "InteriorPoint": (pl.L1Norm(), pl.Adaptive(pl.InteriorPoint())),
    "FastGradient": (pl.L1Norm(), pl.Adaptive(pl.FastGradient())),
    "ProxLinear": (pl.Linear(), pl.ProxLinear(0.1)),
    "Nesterov": (pl.L1Norm(), pl.Accelerated(9.0, subsolver=pl.Nesterov("dual"))),
    "ProxSVRG": (pl.Huber(), pl.Accelerated(subsolver=pl.ProxSVRG(), inner=pl.LinearRate())),
    "Incremental": (pl.L1Norm(), pl.Smoothing(0.1, 2.0, subsolver=pl.Incremental())),
    "AuslenderTeboulle": (pl.L1Norm(), pl.FixedBudget(1000, 2.0, 1.0, jacobian_norm=3.0)),
}


@pytest.mark.parametrize(("h", "method"), METHODS.values(), ids=METHODS)
@pytest.mark.slow(but=["Direct"])
def test_batched_gradient_lowers_for_cuda_in_float32(h, method):
    a = np.ones((6, 2), np.float32)

    def one(b):
        c = pl.FiniteSum(component)
        return pl.solve(c, np.ones(2, np.float32), h, args=(a, b), method=method).x

    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(lambda bs: pl.batch(one, chunk_size=3)(bs).sum()))
        text = jax.export.export(slope, platforms=["cuda"])(np.ones((6, 6), "f")).mlir_module()
    assert not re.search("callback|xla_cpu|lapack|f64", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
