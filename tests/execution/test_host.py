"""Calls to NumPy from a compiled program."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from proxlin_jax._execution.host import call_host, original_errors


@pytest.fixture(params=["in place", "by copying"])
def way(request, monkeypatch):
    if request.param == "by copying":
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    return request.param


def test_every_bit_comes_back(way):
    def call(x, k, flag):
        return call_host(lambda x, k, flag: x / 3 + k * flag, x, x, k, flag)

    xs, k = np.random.default_rng(0).normal(size=(3, 2, 20_000)), np.int64(2**40 + 1)
    together = jax.jit(jax.vmap(call, (0, None, 0)))
    flags = np.array([True, False, True])
    assert_array_equal(together(xs, k, flags), xs / 3 + k * flags[:, None, None])
    # Only `pure_callback` needs one of XLA's threads, which a process on one core cannot spare.
    assert ("pure_callback" in str(together.trace(xs, k, flags).jaxpr)) == (way == "by copying")


def test_an_exception_is_raised_as_it_was(way):
    def fail(_):
        raise LookupError(way)

    with pytest.raises(LookupError, match=way), original_errors():
        jax.jit(lambda x: call_host(fail, x, x))(np.ones(2)).block_until_ready()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux.")
@pytest.mark.slow
def test_a_grey_box_with_long_data_returns_on_one_core():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, proxlin_jax as pl
t = np.linspace(0, 1, 100_000, dtype=np.float32)
box = pl.GreyBox(lambda x, t: np.exp(-x[0] * t) - np.exp(-2 * t), t.size)
assert abs(pl.least_squares(box, np.ones(1), args=(t,)).x[0] - 2) < 1e-3
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=200)
