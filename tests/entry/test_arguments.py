"""Each argument is read whole, or else raises an error that names it."""

import collections

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-T / 1.2) + 0.3 + 0.02 * np.cos(7 * T)
START = {"off": 0.5, "amp": 2.0, "tau": 1.0}
Reversed = collections.namedtuple("Reversed", "off amp tau")


def decay(t, tau, amp, off):
    return amp * jnp.exp(-t / tau) + off


def fit(p0=START, x=T, y=Y, model=decay, **options):
    return pl.curve_fit(model, x, y, p0, **options)


def values(result):
    return [result.x[name] for name in result.names] if isinstance(result.x, dict) else result.x


@pytest.mark.parametrize(
    ("fixed", "off"),
    [
        ({"off": True, "amp": False}, 0.5),
        ({"off": 0.2}, 0.2),
        ({"off": 0, "tau": np.False_}, 0),
        (pd.Series({"off": True, "amp": False}), 0.5),
        (pd.Series({"off": 0.2}), 0.2),
        (pd.Series(["off"]), 0.5),
        ({2: 0.2}, 0.2),
        ([False, False, True], 0.5),
        ({"off"}, 0.5),
    ],
)
@pytest.mark.parametrize("p0", [START, [1, 2, 0.5]], ids=["named", "vector"])
def test_fixed_does_what_it_says(p0, fixed, off):
    expected = scipy.optimize.curve_fit(
        lambda t, tau, amp: amp * np.exp(-t / tau) + off, T, Y, ftol=1e-14
    )[0]
    result = fit(p0, fixed=fixed)
    assert_allclose(values(result), [*expected, off], rtol=1e-6)
    assert_array_equal(values(fit(result, fixed=result.fixed))[2], off)


def test_fixed_entries_of_an_array():
    def model(t, p):
        return decay(t, *p)

    for fixed, off in (({"p": [False, False, True]}, 1), ({"p[2]": 0.2}, 0.2)):
        result = fit({"p": [1, 2, 1]}, model=model, fixed=fixed)
        assert_allclose(result.x["p"], values(fit(fixed={"off": off})), rtol=1e-7)


@pytest.mark.slow
def test_a_fixed_value_may_be_traced():
    fits = jax.vmap(lambda off: fit(fixed={"off": off}))(np.array([0.2, 0.3]))
    assert_allclose(np.array(values(fits))[:, 0], values(fit(fixed={"off": 0.2})), rtol=1e-7)


@pytest.mark.parametrize("p0", [pd.Series(START), Reversed(**START)], ids=["series", "tuple"])
def test_a_start_with_labels_is_read_by_them(p0):
    assert fit(p0, fixed=["off", "tau"]).x == fit(fixed=["off", "tau"]).x


@pytest.mark.parametrize("labels", [["tau", "amp", "off"], ["time", "height", "floor"], None])
def test_labels_that_add_nothing_leave_a_vector(labels):
    assert_array_equal(fit(pd.Series([1, 2, 0.5], labels), fixed=2).x, values(fit(fixed=2)))


@pytest.mark.slow
def test_bounds_with_labels_are_read_by_them():
    upper = {"off": 0.1, "amp": 9, "tau": 8}
    expected = values(fit(bounds={"off": (0, 0.1)}))
    pairs = pd.DataFrame({name: (0, end) for name, end in upper.items()})
    for bounds in ((0, pd.Series(upper)), (0, Reversed(**upper)), pairs):
        assert_allclose(values(fit(bounds=bounds)), expected, rtol=1e-7)
    upper = pd.Series({"b": 2.0, "a": 1.0})
    x = pl.least_squares(lambda x: x - 5, pd.Series({"a": 0.0, "b": 0.0}), bounds=(0, upper)).x
    assert_array_equal(x, [1, 2])


def test_sigma_with_labels_is_read_by_them():
    y, sigma = pd.DataFrame({"a": Y, "b": Y + 0.1}), pd.Series({"b": 10.0, "a": 1.0})
    expected = values(fit(x=T[:, None], y=y, sigma=[1, 10]))
    assert_allclose(values(fit(x=T[:, None], y=y, sigma=sigma)), expected)
    both = fit(y=dict(y), sigma=sigma, model=lambda t, **p: dict.fromkeys("ab", decay(t, **p))).x
    assert_allclose([both[name] for name in ("tau", "amp", "off")], expected, rtol=1e-7)


def test_a_complex_sigma_with_no_imaginary_part_is_real():
    assert_array_equal(fit(sigma=1 + T + 0j).covariance, fit(sigma=1 + T).covariance)


@pytest.mark.slow
def test_a_traced_sigma_that_is_not_real_is_invalid():
    fits = jax.vmap(lambda sigma: fit(sigma=sigma))(np.array([1, 1 + 1j]))
    assert_array_equal(fits.status, [pl.Status.SUCCESS, pl.Status.INVALID])


def held():
    parameters = lmfit.create_params(**START)
    parameters["off"].vary = False
    return parameters


def pair(x, tau, amp, off):
    return decay(x["v"] + x["u"], tau, amp, off)


def wavy(t, tau, amp, off):
    return decay(t, tau, amp, off) * (1 + 1j)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("p0", {"p0": pd.Series(START).rename({"off": "of"})}),
        ("p0", {"p0": pd.Series([1, 2, 3], ["tau", "amp", "amp"])}),
        ("p0", {"p0": held()}),
        ("p0", {"p0": {1, 2, 3}}),
        ("fixed", {"fixed": {"off": None}}),
        ("fixed", {"fixed": {"off": "yes"}}),
        ("fixed", {"fixed": {"off": np.nan}}),
        ("fixed", {"fixed": {"off": [1, 2]}}),
        ("fixed", {"fixed": {"off": 1j}}),
        ("fixed", {"fixed": [0, 1, 0]}),
        ("fixed", {"fixed": [True, False]}),
        ("fixed", {"fixed": [("off", 0.2)]}),
        ("fixed", {"fixed": 1.5}),
        ("fixed", {"fixed": True}),
        ("bounds", {"bounds": {"off": {0, 5}}}),
        ("bounds", {"bounds": {"off": {0: 1, 1: 2}}}),
        ("bounds", {"bounds": {"off": (0, 1 + 1j)}}),
        ("bounds", {"bounds": {"off": pd.Series({"max": 0, "min": 1})}}),
        ("bounds", {"bounds": (0, 9 + 1j)}),
        ("bounds", {"bounds": pd.DataFrame([[0, 9], [0, 9]])}),
        ("sigma", {"sigma": 0.1 + 0.2j}),
        ("sigma", {"sigma": np.full(20, 0.1 + 0.2j), "y": Y + 1j, "model": wavy}),
        ("sigma", {"sigma": np.eye(20) + np.eye(20, k=-1) / 2}),
        ("sigma_x", {"sigma_x": 0.1j}),
        ("sigma_x", {"sigma_x": {"t": 0.1}}),
        ("sigma_x", {"sigma_x": [0.1, 0.2], "x": {"v": T, "u": T}, "model": pair}),
        ("sigma_x", {"sigma_x": {"w": 1}, "x": pd.DataFrame({"v": T, "u": T}), "model": pair}),
        ("xdata", {"sigma_x": 0.1, "y": np.stack([Y, Y], 1)}),
        ("model", {"sigma_x": 0.1, "model": wavy}),
        ("model", {"loss": "poisson", "model": wavy}),
        ("absolute_sigma", {"absolute_sigma": "no"}),
        ("absolute_sigma", {"absolute_sigma": np.full(20, 0.1)}),
        ("absolute_sigma", {"absolute_sigma": 0.1}),
        ("f_scale", {"f_scale": 1 + 1j}),
        ("f_scale", {"f_scale": "1"}),
        ("f_scale", {"f_scale": None, "loss": "huber"}),
        ("f_scale", {"f_scale": [1, 2], "loss": "cauchy"}),
        ("f_scale", {"f_scale": np.ones(2), "loss": "cauchy"}),
        ("f_scale", {"f_scale": np.ones(2), "loss": "huber"}),
        ("nan_policy", {"nan_policy": np.ones(3, bool)}),
        ("profile", {"profile": {"off": 0.95}}),
        ("profile", {"profile": 0.9 + 0.1j}),
        ("profile", {"profile": [0.68, 0.95]}),
    ],
)
def test_curve_fit_names_what_it_cannot_read(name, options):
    with pytest.raises((TypeError, ValueError), match=f"`{name}"):
        fit(**options)


CALLS = {
    "solve": lambda **options: pl.solve(jnp.sin, [1, 2], pl.L1Norm(), **options),
    "least_squares": lambda **options: pl.least_squares(jnp.sin, [1, 2], **options),
    "minimize": lambda **options: pl.minimize(lambda x: x @ x, [1, 2], **options),
    "curve_fit": fit,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("history", "no"),
        ("history", 10),
        ("progress", print),
        ("key", 0),
        ("key", np.zeros((3, 2), np.uint32)),
        ("key", np.zeros(3, np.uint32)),
        ("rtol", 1e-3j),
        ("atol", [0, 0]),
        ("max_steps", 2.5),
        ("starts", np.ones((3, 2))),
        ("sparse", "yes"),
        ("method", pl.Adaptive),
    ],
)
def test_common_options_are_named(call, name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call(**{name: value})


@pytest.mark.parametrize("name", ["least_squares", "minimize"])
@pytest.mark.parametrize(
    "bounds",
    [
        {0: (0, 1), 1: (2, 3)},
        {0, 5},
        (0, 1j),
        scipy.optimize.LinearConstraint([[1, 1]], 0, 1),
        scipy.optimize.NonlinearConstraint(np.sum, 0, 1),
    ],
)
def test_bounds_that_are_no_pair(name, bounds):
    with pytest.raises((TypeError, ValueError), match="`bounds`"):
        CALLS[name](bounds=bounds)


def test_scipys_pairs_for_two_unknowns_do_not_pass_silently():
    for bounds in ([(0, None), (0, None)], [(0, 10), (0, 10)], [(0, 5), (1, 5)]):
        with pytest.raises(ValueError, match=r"`bounds`.*pair for each"):
            CALLS["minimize"](bounds=bounds)
    with pytest.warns(UserWarning, match="pair for each"):
        assert_allclose(CALLS["minimize"](bounds=[(1, 2), (3, 4)]).x, [1, 2])


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("weight", lambda: pl.L1Norm(1 + 1j)),
        ("radius", lambda: pl.L2Ball(1 + 1j)),
        ("q", lambda: pl.Quantile(0.5 + 1j)),
        ("t", lambda: pl.prox_gradient(jnp.sin, 1.0, pl.L1Norm(), t=1 + 1j)),
        ("mu", lambda: pl.certificate(1.0, t=1.0, mu="2")),
        ("of", lambda: pl.covariance(jnp.sin, [1, 2], of=[0])),
        ("args", lambda: pl.covariance(jnp.add, [1, 2], args={"y": 1})),
        ("sparse", lambda: pl.covariance(jnp.sin, [1, 2], sparse="no")),
        ("learning_rate", lambda: optimizer(learning_rate=np.ones(2))),
        ("subsolver", lambda: optimizer(learning_rate=1, subsolver="newton")),
    ],
)
def test_other_entry_points_name_what_they_cannot_read(name, call):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()


def optimizer(**options):
    return pl.stochastic_prox_linear(jnp.sin, pl.L1Norm(), **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("in_axes", 0.0),
        ("in_axes", (False,)),
        ("out_axes", "0"),
        ("chunk_size", True),
        ("progress", "no"),
    ],
)
def test_batch_names_what_it_cannot_read(name, value):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        pl.batch(jnp.sin, **{name: value})
