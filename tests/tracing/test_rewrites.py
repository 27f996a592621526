"""Rerolling, which must change no value, no derivative and no random number."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._tracing import rerolling
from proxlin_jax._tracing.graph import Value, flatten
from proxlin_jax._tracing.jaxprs import equations, hoist
from proxlin_jax._tracing.rerolling import rerolled

DATA = np.linspace(0, 2, 60)


def likelihood(x):
    total = 0.0
    for y in jnp.asarray(DATA):
        total += jnp.log(x[0] * jnp.exp(-((y - x[1]) ** 2)) + jnp.where(y > 1, x[2], 1))
    return total[None]


def listed(x):
    return jnp.array([x[k % 3] * jnp.sqrt(y * x[0] if k else y) - k for k, y in enumerate(DATA)])


def vectors(x):
    return jnp.concatenate([jax.nn.softplus(x * y) @ jnp.outer(x, x + y) for y in DATA])


def rows(x):
    table = jnp.outer(DATA, x)
    return jnp.array([jnp.log1p(table[k] @ x) - k for k in range(len(DATA))])


def length(function, x):
    return len(list(equations(jax.make_jaxpr(function)(x).jaxpr)))


@pytest.mark.parametrize("function", [likelihood, listed, vectors, rows])
def test_rerolled_loops_are_short_and_equal(function):
    x = jnp.array([0.5, 1.0, 2.0])
    short = rerolled(function, x)
    assert length(short, x) < length(function, x) / 4
    for ours, theirs in zip(*(jax.jvp(f, (x,), (x,)) for f in (short, function)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-13)


# Each has a point at which its slope is infinite, or has a slope that JAX knows to be zero.
UNARY = [jnp.sqrt, jnp.cbrt, jnp.floor, jax.lax.stop_gradient, jnp.sin, lambda a: 1.0 * (a > 0)]
UNARY += [jnp.abs, jnp.sign, lambda a: a**2, lambda a: a**0.5, jnp.log1p]
RULES = [*(lambda a, _, f=f: f(jnp.asarray(a)) for f in UNARY), jnp.add, jnp.multiply, jnp.maximum]


def random_loop(seed, x, t, w):
    """Evaluate a loop whose terms follow one random plan, except for a step here and there."""
    rng, terms = np.random.default_rng(seed), []

    def step():
        return RULES[rng.integers(len(RULES))], rng.integers(99), rng.integers(99)

    plan = [step() for _ in range(5)]
    for k in range(6):
        values, own = [x[k % 2], t[k], w[k], float(k % 3)], list(plan)
        if rng.random() < 0.4:
            own[rng.integers(5)] = step()
        for rule, a, b in own:
            recent = values[-1 - a % 3 if len(values) > 4 else a % 4]
            values.append(rule(recent, values[b % len(values)]))
        terms.append(values[-1] + jax.lax.stop_gradient(values[-2]) * values[-3])
    return jnp.stack(terms)


def assert_same_numbers(ours, theirs):
    """Where the plain program has a finite number, the rerolled one must have it too."""
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        finite = np.isfinite(b)
        assert_allclose(np.asarray(a)[finite], np.asarray(b)[finite], rtol=1e-11, atol=1e-12)


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
@example(32)  # Here two operations have the same past, and only one has a cotangent.
@pytest.mark.slow
def test_random_loops_keep_their_derivatives(seed):
    x, t, w = jnp.array([0.0, 2]), jnp.arange(6.0) % 3, jnp.array([1.0, 0, 2, 3, 0, 1])
    plain = functools.partial(random_loop, seed)

    def joined(x, t, w):
        # These loops are too short for `rerolled` to trouble with.
        program, captured = hoist(lambda x: plain(x, t, w), x)
        graph = flatten(program.jaxpr, [*map(Value, (*captured, x))], lambda _: False)
        with mock.patch("proxlin_jax._core.routing.FEWEST_JOINED", 2):
            return rerolling._Evaluation().run(*graph)

    def derivatives(f):
        return (
            jax.jvp(lambda x: f(x, t, w), (x,), (x + 1,)),
            jax.jvp(lambda w: f(x, t, w), (w,), (w + 1,)),
            jax.grad(lambda t: f(x, t, w).sum())(t),
            jax.jvp(lambda w: jax.grad(lambda x: f(x, t, w).sum())(x), (w,), (w + 1,)),
        )

    assert_same_numbers(derivatives(functools.partial(*hoist(joined, x, t, w))), derivatives(plain))


def test_a_root_of_zero_in_one_array_does_not_spoil_the_derivative_in_another():
    def residuals(t, w):
        def c(x):
            terms = ((x[0] * jnp.sqrt(t[k]) + x[1] - 1) * jnp.sqrt(w[k]) for k in range(40))
            return jnp.array(list(terms))

        return rerolled(c, np.ones(2))(np.ones(2))

    t, w = DATA[:40], np.full(40, 4.0)
    slope = jax.jit(lambda t, w: jax.jvp(lambda w: residuals(t, w), (w,), (w,))[1])(t, w)
    assert_allclose(slope, np.sqrt(t))


def test_a_stopped_gradient_stays_stopped():
    def c(x):
        stopped = jax.lax.stop_gradient(jnp.sqrt(0 * x))
        return sum(jnp.sqrt(k * x) * 2 + stopped for k in range(1, 100))

    short = rerolled(c, 1.0)
    assert length(short, 1.0) < 50
    assert_allclose(jax.jit(jax.grad(short))(1.0), np.sqrt(np.arange(100)).sum())


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg", "threefry2x32"])
@pytest.mark.slow
def test_random_numbers_are_kept(kind):
    key = jax.random.key(0, impl=kind)

    def c(x):
        keys = [*jax.random.split(key, 4), key]
        noise = jnp.array([jax.random.uniform(k) for k in keys])
        return jnp.concatenate([noise, listed(x)])

    x = jnp.ones(3)
    short = rerolled(c, x)
    assert short is not c
    assert_allclose(short(x), c(x), rtol=1e-13)


def test_other_operations_are_kept_as_they_are():
    def c(x, index):
        outside = [jax.lax.dynamic_slice(x, (index[k],), (1,))[0] for k in range(6)]
        branches = [jax.lax.cond(x[0] > k, jnp.sqrt, jnp.sin, x[0] - k) for k in range(4)]
        others = [jax.checkpoint(jnp.sin)(x[1]), jnp.sort(x)[0], x[0].astype("f2") + np.float16(1)]
        return jnp.concatenate([jnp.array([*outside, *branches, *others]), listed(x)]).sum()

    def short(x, index):
        return rerolled(lambda x: c(x, index), x)(x)

    arguments = jnp.array([0.5, 1.0, 2.0]), jnp.arange(6)
    assert length(lambda a: short(*a), arguments) < length(lambda a: c(*a), arguments) / 2
    assert_same_numbers(*(jax.jit(jax.value_and_grad(f))(*arguments) for f in (short, c)))


@pytest.mark.slow
def test_derivative_reaches_data_used_in_a_python_loop():
    def mean(ys):
        def c(x):
            return jnp.array([jnp.sinh(x - ys[k]) / jnp.cosh(x - ys[k]) for k in range(60)])

        return pl.least_squares(c, 1.0).x

    assert_allclose(jax.jit(jax.grad(mean))(DATA).sum(), 1, rtol=1e-9)


def test_a_loop_over_the_rows_of_a_numpy_matrix_is_rerolled():
    matrix = np.random.default_rng(0).normal(size=(100, 3))

    def solved(x, rows):
        return pl.least_squares(lambda x: jnp.array([2 * (a @ x) - 1 for a in rows]), x).x

    lengths = [length(lambda x, k=k: solved(x, matrix[:k]), np.ones(3)) for k in (19, 100)]
    assert lengths[1] < lengths[0]
    assert_allclose(solved(np.ones(3), matrix), np.linalg.lstsq(2 * matrix, np.ones(100))[0])
