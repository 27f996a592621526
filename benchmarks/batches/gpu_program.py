"""What XLA's GPU compiler makes of a batch of fits. It needs the CUDA plugin, but no GPU."""

import collections
import importlib.util
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import proxlin_jax as pl

from ..problems.fits import MODELS, T
from ..report import Report

# A `GpuTargetConfigProto` with NVIDIA's published figures for the A100 with 80 GB.
_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  driver_version: "13.0.0" runtime_version: "13.0.0"
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 85899345920 memory_bandwidth: 2039000000000
}
"""
_LOSSES = {"squares": pl.SquaredL2(), "L1": pl.L1Norm()}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Operation(NamedTuple):
    """An instruction, the computations that it calls, and a loop's passes if they are known."""

    name: str
    shape: str
    kind: str
    callees: list[str]
    trips: int | None


Program = dict[str, list[Operation]]


def has_plugin() -> bool:
    """Tell whether JAX's CUDA plugin is installed."""
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


def compiled_for_a100(h: Any, count: int) -> str:
    """Return the optimised HLO of this many float32 fits of a peak."""
    model = MODELS["peak"]
    card = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])
    ys = jax.ShapeDtypeStruct((count, T.size), np.float32, sharding=sharding)
    fits = jax.vmap(lambda y: pl.solve(model.residual, model.start, h, args=(y,)).x)
    # The package chooses its lanes and its kernels while it is traced.
    with jax.enable_x64(False), mock.patch.object(jax, "default_backend", lambda: "gpu"):
        return jax.jit(fits).lower(ys).compile().as_text()


def parsed(text: str) -> Program:
    """Return the instructions of each computation in the text of an HLO module."""

    def operation(name: str, shape: str, kind: str, rest: str) -> Operation:
        trips = re.search(r'"known_trip_count":{"n":"(\d+)"', rest)
        # A loop of known length runs without its condition.
        keys = "body" if trips else "body|condition|calls|to_apply"
        callees = re.findall(rf"(?:{keys})=%([\w.-]+)", rest)
        return Operation(name, shape, kind, callees, trips and int(trips[1]))

    computations = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    return {
        name: [operation(*parts) for parts in re.findall(r"%(\S+) = (.*?) ([a-z-]+)\((.*)", body)]
        for name, body in computations
    }


def _inside(program: Program, caller: Operation) -> list[Operation]:
    return [operation for name in caller.callees for operation in program[name]]


def launches(program: Program, loop: Operation) -> Iterator[Operation]:
    """Yield what one pass of a loop starts, with each nested loop of known length unrolled."""
    for operation in _inside(program, loop):
        if operation.kind == "call" or operation.trips is not None:
            for _ in range(1 if operation.trips is None else operation.trips):
                yield from launches(program, operation)
        elif operation.kind not in _FREE:
            yield operation


def hot_loop(program: Program) -> Operation:
    """Return the loop that evaluates the peak's exponential in every pass.

    The loops that form a Hessian on demand do so too, but they are short.
    """

    def evaluates(loop: Operation) -> bool:
        fusions = (op for op in launches(program, loop) if op.kind == "fusion")
        fused = (op for fusion in fusions for op in _inside(program, fusion))
        return any(op.kind == "exponential" and f",{T.size}]" in op.shape for op in fused)

    loops = (op for body in program.values() for op in body if op.kind == "while")
    return max(filter(evaluates, loops), key=lambda loop: len(list(launches(program, loop))))


def counts(program: Program, loop: Operation) -> tuple[int, int, int]:
    """Return the kernels, the library calls and the fewest waits for the host in a pass."""
    kinds = collections.Counter(op.kind for op in launches(program, loop))
    branches, library = kinds["while"] + kinds["conditional"], kinds["custom-call"]
    return kinds.total() - branches - library, library, 1 + branches


def main(report: Report) -> None:
    """Count what a pass of the hot loop launches."""
    if not has_plugin():
        report.note("Skipped: it needs `jax-cuda13-plugin` and `jax-cuda13-pjrt`.")
        return
    count = report.scaled(10_000)
    report.header(f"{count:,} peaks on an A100", "kernels", "library calls", "waits for the host")
    for name, h in _LOSSES.items():
        program = parsed(compiled_for_a100(h, count))
        report.row(name, *counts(program, hot_loop(program)))
    report.note(
        "The counts are for one pass of the hot loop, in float32. A copy counts as a kernel. A "
        "nested loop of known length counts in full. Any other loop or branch counts as one wait, "
        "without what runs inside it."
    )
