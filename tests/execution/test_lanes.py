"""The lanes of an accelerator, which a CPU runs when it is told that it is one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._execution.lanes import map_solves


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("PROXLIN_CPU_KERNEL", "0")


def test_only_a_cpu_maps_solves_in_turn(request):
    def sines():
        return str(jax.make_jaxpr(lambda x: map_solves(jnp.sin, x))(np.ones(7)))

    assert "f64[] = sin" in sines()
    request.getfixturevalue("accelerator")
    assert "f64[7] = sin" in sines()


@pytest.mark.slow
def test_profiles_in_lanes_give_a_line_its_exact_intervals(accelerator):
    t = np.linspace(0, 1, 13)
    y = 1 + 2 * t + 0.1 * np.cos(40 * t)
    fit = pl.curve_fit(lambda t, a, b: a + b * t, t, y, profile=0.9)
    half = scipy.stats.t.ppf(0.95, t.size - 2) * fit.stderr
    assert_allclose([fit.lower, fit.upper], [fit.x - half, fit.x + half], rtol=1e-5)
