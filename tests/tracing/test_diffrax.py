"""Models that integrate an ODE, written as the manual of Diffrax writes them."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._tracing.program import trace

T = np.linspace(0, 3, 9)
Y = 2 * np.exp(-0.7 * T) + 0.05 * np.cos(9 * T)

pytestmark = pytest.mark.slow


def decay(x, y, exp):
    return x[0] * exp(-x[1] * T) - y


@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint, diffrax.ForwardMode])
def test_ode_integrated_by_diffrax(adjoint):
    def c(x):
        term, solver = diffrax.ODETerm(lambda t, y, _: -x[1] * y), diffrax.Heun()
        options = {"saveat": diffrax.SaveAt(ts=T), "max_steps": 400, "adjoint": adjoint()}
        return diffrax.diffeqsolve(term, solver, 0, 3, 0.01, x[0], **options).ys - Y

    expected = pl.least_squares(decay, [1, 1], args=(Y, jnp.exp), loss="linear")
    assert_allclose(pl.least_squares(c, [1, 1]).x, expected.x, rtol=1e-4)


def integrate(field, start, solver=None, **options):
    controller = diffrax.PIDController(rtol=1e-9, atol=1e-9)
    term, solver = diffrax.ODETerm(field), solver or diffrax.Tsit5()
    return diffrax.diffeqsolve(
        term, solver, 0, 3, 0.1, start, stepsize_controller=controller, **options
    ).ys


def test_an_adaptive_model_compiles_once(compilations):
    def model(t, a, b):
        return integrate(lambda t, y, _: -b * y, a, saveat=diffrax.SaveAt(ts=t))

    for rate in (0.7, 0.9):
        compilations.clear()
        assert_allclose(pl.curve_fit(model, T, 2 * np.exp(-rate * T)).x, [2, rate], rtol=1e-6)
    assert not compilations


def test_a_step_that_exhausts_the_integrator_is_rejected():
    tried = []

    def c(x):
        jax.debug.callback(tried.append, x)
        # The first step goes beyond 1 / 3, where the solution ends at a pole.
        return integrate(lambda t, y, _: y**2, x, max_steps=200) - 5

    assert_allclose(pl.least_squares(c, 0.15).x, 5 / 16, rtol=1e-6)
    assert max(tried) > 1 / 3
    with pytest.warns(pl.SolveWarning, match="throw=False"):
        assert pl.least_squares(c, 1.0).status == pl.Status.NONFINITE


@pytest.mark.parametrize(
    "options",
    [{"adjoint": diffrax.ForwardMode()}, {"adjoint": diffrax.BacksolveAdjoint()}, {}],
    ids=["forward", "backsolve", "stiff"],
)
def test_an_inline_term_gives_an_equal_program(options):
    solver = diffrax.Tsit5() if options else diffrax.Kvaerno5()

    def traced(power):
        def model(y):
            return integrate(lambda t, y, _: -(y**power), y, solver, **options)

        return trace(model, 1.0).program

    assert traced(2) == traced(2) != traced(3)


def test_a_rule_of_the_user_inside_equinox_is_seen():
    def traced(slope):
        field = eqx.filter_custom_jvp(lambda t, y, _: y)
        field.def_jvp(lambda primals, tangents: (primals[1], slope * tangents[1]))
        return trace(lambda y: integrate(field, y), 1.0).program

    assert traced(1.0) != traced(2.0)
