"""Models that are smooth in their parameters, although the chain rule meets `0 * inf`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from proxlin_jax._tracing.jaxprs import equations
from proxlin_jax._tracing.singularities.rewrite import guarded

X = np.linspace(0, 10, 21)
P = np.array([2.0, 3.2, 0.6])


def stretched(x, a, t, b):
    return a * jnp.exp(-((x / t) ** b))


def hill(x, a, k, n):
    return a / (1 + (k / x) ** n)


def logistic(x, a, m, k):
    return a / (1 + a * jnp.exp(-400 * k * (x - m)))


def in_while_loop(x, *p):
    def step(state):
        return state[0] + 1, state[1] + stretched(x * state[0], *p)

    return jax.lax.while_loop(lambda state: state[0] < 2, step, (0.0, 0 * x))[1]


def in_scan(x, *p):
    def step(state, _):
        return (state[0] + 0.5, state[1] + stretched(state[0], *p)), state[1]

    return jax.lax.scan(step, (x[0], x[0]), x)[1]


MODELS = {
    "stretched": stretched,
    "hill": hill,
    "logistic": logistic,
    "hill of logarithms": lambda x, a, m, n: a / (1 + 10 ** (n * (jnp.log10(x) - m))),
    "inverse hill": lambda x, a, k, n: a * (k / x) ** -n + jnp.exp(n * jnp.log(x / k)),
    "diffusion": lambda x, a, d, b: a * jax.scipy.special.erfc(b / jnp.sqrt(d * x)),
    "threshold": lambda x, a, c, b: a * jnp.sqrt(jnp.maximum(x - c, 0)) + jax.nn.relu(x - c) ** b,
    "branch": lambda x, a, c, b: jnp.where(x > c, a * (x - c) ** b, x * jnp.log(x * a + (x == 0))),
    "entropy": lambda x, a, b, _: (
        jnp.where(x > 0, x * jnp.log(x * a), 0) + jax.scipy.special.xlogy(x, b * x)
    ),
    "growth": lambda x, a, k, b: a * (1 - jnp.exp(-k * x)) ** b + jnp.exp(-jnp.exp(50 * k * x - 9)),
    "norm": lambda x, *p: jnp.linalg.norm(x[:, None] * jnp.stack(p), axis=1),
    "product": lambda x, *p: jnp.cbrt(jnp.stack([x, x**2, x**3], 1) @ jnp.stack(p))[::-1],
    "angles": lambda x, a, b, c: jnp.arccos(jnp.exp(-c * x)) + jnp.arctan2(a * x, b * x**2),
    "polynomial": lambda x, a, t, _: a * jnp.sum((x[:, None] / t) ** jnp.arange(3.0), axis=1),
    "relaxation": lambda x, a, t, b: jnp.real(a / (1 + (1j * x * t) ** b)),
    "soliton": lambda x, a, m, k: a / jnp.cosh(200 * k * (x - m)) ** 2,
    "filtered": lambda x, a, m, k: logistic(jnp.convolve(x / a, x[1:3], "same"), a, m, k),
    "mapped": lambda x, a, m, k: jax.lax.map(lambda x: logistic(x, a, m, 3 / k), x),
    "scan": in_scan,
    "cond": lambda x, *p: jax.lax.cond(p[0] > 0, jax.checkpoint(stretched), hill, x, *p),
    "while": in_while_loop,
}


def with_guards(model):
    return lambda p, x: guarded(lambda p: model(x, *p), p)(p)


def differences(function, p, step=1e-6):
    shifts = step * np.eye(len(p))
    return np.stack([(function(p + s) - function(p - s)) / (2 * step) for s in shifts], axis=-1)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_derivatives_match_differences(name):
    model = MODELS[name]
    function, reverse = with_guards(model), jax.jacfwd if name == "while" else jax.jacrev
    gradient = reverse(lambda p, x: function(p, x).sum())
    plain = jax.jit(lambda p, x: (model(x, *p), reverse(lambda p: model(x, *p).sum())(p)))
    orders = jax.jit(
        lambda *a: [f(*a) for f in (function, gradient, *map(jax.jacfwd, (function, gradient)))]
    )
    value, pulled, pushed, hessian = orders(P, X)
    assert not np.isfinite(plain(P, X)[1]).all()
    assert_array_equal(value, plain(P, X)[0])
    assert_allclose(pushed, differences(lambda p: plain(p, X)[0], P), 1e-5, 1e-7, equal_nan=False)
    assert_allclose(pulled, pushed.sum(axis=0), 1e-9, 1e-12)
    expected = differences(lambda p: orders(p, X)[1], P)
    assert_allclose(hessian, expected, 1e-5, 1e-6, equal_nan=False)


def test_gamma_distribution_at_zero():
    def model(x, a, t, shape):
        return a * jax.scipy.special.gammainc(shape, x / t)

    expected = differences(jax.jit(lambda p: model(X, *p)), P)
    assert_allclose(jax.jit(jax.jacfwd(with_guards(model)))(P, X), expected, 1e-6, equal_nan=False)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logistic_through_every_stage_of_overflow(dtype):
    top = np.log(np.finfo(dtype).max)
    x = np.linspace(-2 * top, 2 * top, 2001, dtype=dtype)

    def derivatives(function):
        both = (jax.jacfwd(function), jax.jacrev(function), jax.hessian(function))
        return jax.jit(jax.vmap(lambda x: [f(np.array([1, 0.3], dtype), x) for f in both]))(x)

    def ratio(x, k, m):
        growth = jnp.exp(k * (x - m) / 2.2)
        return growth / (1 + growth) + 1 / (1 + jnp.exp(k * (m - x)))

    def stable(p, x):
        return jax.nn.sigmoid(p[0] * (x - p[1]) / 2.2) + jax.nn.sigmoid(p[0] * (x - p[1]))

    for found, expected in zip(derivatives(with_guards(ratio)), derivatives(stable), strict=True):
        assert_allclose(found, expected, atol=1e5 * np.finfo(dtype).eps, equal_nan=False)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, p: jnp.linalg.norm(x[:2] * p),
        lambda x, p: jnp.cbrt(p**3),
        lambda x, p: jnp.sqrt(jnp.maximum(p, 0)),
        lambda x, p: jnp.sqrt(jnp.where(p > 0, p, 0)),
        lambda x, p: 1 / (x[1] / p),
        lambda x, p: jnp.exp(jnp.log(p * x[1])),
    ],
)
def test_accidental_singularities_are_not_hidden(model):
    function = with_guards(lambda x, p: model(x, p) + jnp.sqrt(x[0] * p))
    assert not np.isfinite(jax.jit(jax.jacfwd(function))(np.zeros(1), X)).any()
    found, plain = (
        jax.jit(jax.jacrev(f))(np.zeros(1), X) for f in (function, lambda p, x: model(x, p))
    )
    assert np.isfinite(found).any() == np.isfinite(plain).any()


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b, c: a * jnp.exp(-b * x) + c,
        lambda x, a, m, s: a * jnp.exp(-((x - m) ** 2) / (2 * s**2)),
        lambda x, a, m, w: a / (1 + ((x - m) / w) ** 2),
        lambda x, a, b, c: a * x**b + jnp.sqrt(c + x) * jnp.log(x),
    ],
)
def test_healthy_models_are_left_alone(model):
    def function(p):
        return model(X, *p)

    assert guarded(function, P) is function


def test_guards_hold_only_plain_operations():
    traced = jax.make_jaxpr(jax.jacfwd(with_guards(hill)))(P, X)
    names = {equation.primitive.name for equation in equations(traced.jaxpr)}
    assert not names & {"custom_linear_solve", "cond", "scatter-add", "dot_general"}


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("name", ["stretched", "hill", "logistic"])
@pytest.mark.slow
def test_data_derivatives_are_right_or_not_finite(name, mode):
    def total(data):
        def residual(p):
            return MODELS[name](data[0], *p) + jnp.sqrt(1 + p[0] * data[0]) - p[1] * data[1]

        return jax.grad(lambda p: guarded(residual, p)(p).sum())(P).sum()

    data = np.stack([X[:9], X[:9]])
    slopes = jax.jit(mode(total))(data).ravel()
    flat = jax.jit(lambda data: total(data.reshape(2, -1)))
    expected = differences(flat, data.ravel())
    first = int(name != "logistic")
    assert not np.isfinite(slopes[:first]).any()
    assert_allclose(slopes[first:], expected[first:], 1e-5, 1e-6, equal_nan=False)


@pytest.mark.slow
def test_fits_their_errors_and_their_derivatives():
    def fit(x, y):
        found = pl.curve_fit(stretched, x, y, [1, 1, 1])
        return found.x, found.stderr

    def outcome(x, y):
        found, slope = jax.jvp(lambda y: fit(x, y), (y,), (X,))
        return *found, slope[0]

    exact = stretched(X, 2, 3, 0.6)
    # Moved off 0 by far less than rounding can see, the first point needs no guard.
    xs, noisy = np.stack([X, X, X + 1e-60]), exact + 0.01 * np.cos(7 * X)
    x, stderr, slope = jax.jit(jax.vmap(outcome))(xs, np.stack([exact, noisy, noisy]))
    assert_allclose(x[0], [2, 3, 0.6], rtol=1e-8)
    for found in (x, stderr, slope):
        assert_allclose(found[1], found[2], rtol=1e-6, equal_nan=False)


def test_components_of_a_finite_sum():
    c = pl.FiniteSum(lambda p, x: stretched(x, *p))
    components = pl.Problem(c, P, pl.SquaredL2(), args=(X,))._composite().components
    assert_allclose(jax.jacrev(components.c)(P, 0), [[1, 0, 0]])
