"""Integer data: a solve sees what plain JAX computes, or warns that something wrapped around."""

import functools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl

LARGE = np.arange(0, 100_000, 10_000)
K = np.int32([50_000, 60_000, 70_000])
IMAGE = np.uint8([0, 51, 128, 255])
TICKS = np.uint32([2**32 - 20, 2**32 - 10, 0, 10])
REDONE, MISSED, KEPT = "redoes", "cannot be redone", "left to wrap"

pytestmark = pytest.mark.filterwarnings("error:Integer arithmetic")


def inside(c, x, *args):
    """Evaluate `c` as a solve would, without compiling one."""
    return pl.Problem(c, x, pl.SquaredL2(), args=args).c(x)


def value(f, k, *, traced=False):
    def scaled(k):
        return inside(lambda x, k: x * f(k), 1.0, k)

    return np.asarray(jax.jit(scaled)(k) if traced else scaled(k))


def plain(f, k):
    return jax.jit(lambda k: np.float64(1) * f(k))(k)


# Each takes integers and a module like NumPy, which gives the right answer from floats.
WRAPPING = {
    "square": lambda k, xp: k**2,
    "polynomial": lambda k, xp: (k * k * k - 7 * k)[::-1],
    "product": lambda k, xp: xp.outer(k, k) @ k,
    "where": lambda k, xp: xp.where(k**2 > 2_000_000_000, -(k**2), 0),
    "root": lambda k, xp: xp.sqrt(k**2 + k**2),
    "jit": lambda k, xp: jax.jit(lambda k: 1.0 * k**2)(k),
    "loop": lambda k, xp: jax.lax.map(lambda k: 1.0 * k**2, k),
    "also an index": lambda k, xp: xp.arange(10.0)[(k // 10_000).astype(int)] * k**2,
    "sum": lambda k, xp: xp.sum(k**2),
    "checkpoint": lambda k, xp: jax.checkpoint(lambda k: k**2)(k),
    "set": lambda k, xp: jnp.zeros_like(k).at[np.arange(10)].set(k**2),
    "segments": lambda k, xp: jax.ops.segment_sum(20_000 * k, np.arange(10) % 2, 2),
    "largest": lambda k, xp: xp.max(k**2) + xp.minimum(k**2, 7),
    "quotient": lambda k, xp: k**2 // 1000,
    "difference": lambda k, xp: k - k[5],
    "branch": lambda k, xp: jax.lax.cond(k[1] > 0, lambda: 1.0 * k**2, lambda: 1.0 * k),
    "while": lambda k, xp: jax.lax.while_loop(lambda s: s < 1e10, lambda s: s + k[9] ** 2, 0.0),
}


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
@pytest.mark.parametrize("name", WRAPPING)
def test_integer_arithmetic_does_not_wrap(name, dtype):
    f = functools.partial(WRAPPING[name], xp=jnp)
    if (name, dtype) == ("difference", np.int32):
        ours = value(f, LARGE.astype(dtype))
    else:
        with pytest.warns(match=REDONE):
            ours = value(f, LARGE.astype(dtype))
    # JAX takes the root of a 32-bit integer in float32.
    rtol = 1e-7 if name == "root" else 1e-12
    assert_allclose(ours, WRAPPING[name](LARGE.astype(float), np), rtol=rtol)


SHORT = {
    "constant": lambda a: 1000 * a - 5,
    "threshold": lambda a: a > 300,
    "clip": lambda a: jnp.clip(a, 0, 300),
    "distance": lambda a: abs(a - a[::-1]),
    "mean": lambda a: (a + a[::-1] + a) // 3,
    "bytes of a word": lambda a: (a << 8) | a[::-1],
    "index": lambda a: jnp.arange(600.0)[a + a],
}


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("f", SHORT.values(), ids=SHORT)
def test_short_integers_get_more_bits_if_they_wrap(f, traced):
    with pytest.warns(match=REDONE):
        assert_array_equal(value(f, IMAGE, traced=traced), f(IMAGE.astype(int)))


def test_a_function_that_reads_the_dtype_is_not_widened_when_it_wraps():
    with pytest.warns(match=REDONE):
        ours = value(lambda a: (a - a[::-1]) / jnp.iinfo(a.dtype).max, IMAGE)
    assert_allclose(ours, (IMAGE / 255) - IMAGE[::-1] / 255, rtol=1e-6)


def test_differences_of_large_integers_are_exact():
    times = 1_700_000_000_000_000_000 + np.arange(10)
    assert_array_equal(value(lambda t: t - t[0], times), np.arange(10))
    with jax.enable_x64(False), pytest.warns(match=REDONE):
        ours = value(lambda t: t - t[5], np.uint32(times // 10**9 + np.arange(10)))
    assert_array_equal(ours, np.arange(10) - 5)


def _full_range(k):
    return k + 0.5 * jax.random.randint(jax.random.key(0), k.shape, -(2**31), 2**31 - 1, np.int32)


def _mixed(k):
    h = k * np.uint32(0x85EBCA6B)
    return h ^ (h >> 13)


AS_GIVEN = {
    "iinfo": (lambda a: a / jnp.iinfo(a.dtype).max, IMAGE),
    "negative": (lambda a: jnp.iinfo(a.dtype).max - a, IMAGE),
    "invert": (lambda a: ~a, IMAGE),
    "view": (lambda a: a.view(np.int8), IMAGE),
    "dtype": (lambda a: a if a.dtype == np.uint8 else 2 * a, IMAGE),
    "no wrap": (lambda a: a // 2 + 1, IMAGE),
    "cast": (lambda a: 1000 * a.astype(np.int32), IMAGE),
    "not chosen": (lambda a: jnp.where(a > a[1], a - a[1], a[1] - a), IMAGE),
    "masked": (lambda t: (t - t[2:3] - 5) & jnp.uint32(0xFFFFFFFF), TICKS),
    "mixed bits": (_mixed, TICKS),
    "randint": (_full_range, K),
}


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("f", "k"), AS_GIVEN.values(), ids=AS_GIVEN)
def test_integers_keep_their_dtype_without_a_warning(f, k, traced):
    assert_allclose(value(f, k, traced=traced), plain(f, k), rtol=1e-6)


@jax.custom_jvp
def _scaled_square(x, k):
    return x * k**2


_scaled_square.defjvps(lambda dx, y, x, k: dx * k**2, None)

LEFT = {
    "rollover": (lambda t: t - t[0], TICKS, KEPT),
    "short rollover": (lambda t: jnp.cumsum(jnp.diff(t)), TICKS.astype(np.uint16), KEPT),
    "hash": (lambda k: (k * np.uint32(2654435761) + 1013904223) / 2.0**32, np.uint32(K), KEPT),
    "sort": (lambda k: jnp.sort(k**2), K, MISSED),
    "remainder": (lambda k: k**2 % 7, K, MISSED),
    "shift": (lambda k: k**2 >> 8, K, MISSED),
    "into a loop": (lambda k: jax.lax.map(lambda q: 1.0 * q, k**2), K, MISSED),
    "carry": (lambda k: jax.lax.fori_loop(0, 3, lambda i, s: s + 20_000 * k[i], k[0]), K, MISSED),
    "custom rule": (lambda k: _scaled_square(1.0, k), K, MISSED),
}


@pytest.mark.parametrize(("f", "k", "message"), LEFT.values(), ids=LEFT)
def test_a_wrap_that_is_left_gets_a_warning(f, k, message):
    with pytest.warns(match=message) as caught:
        assert_allclose(value(f, k), plain(f, k), rtol=1e-6)
    assert caught[0].filename == __file__


def test_fits():
    def shade(g, a):
        return g * a / jnp.iinfo(a.dtype).max - 0.8 * IMAGE / 255

    assert_allclose(pl.least_squares(shade, 1.0, args=(IMAGE,)).x, 0.8)
    with pytest.warns(match=KEPT):
        fit = pl.least_squares(lambda g, t: g * (t - t[0]) - 8 * np.arange(4), 1.0, args=(TICKS,))
    assert_allclose(fit.x, 0.8)
    assert_allclose(pl.curve_fit(lambda a, g: shade(g, a), IMAGE, np.zeros(4)).x, [0.8])


def test_a_finite_sum_is_guarded_in_its_components():
    c = pl.FiniteSum(lambda x, a, b: x * abs(a - b))
    with pytest.warns(match=REDONE):
        problem = pl.Problem(c, 1.0, pl.Huber(), args=(IMAGE, IMAGE[::-1]))
    assert_array_equal(problem.c(1.0), [255, 77, 77, 255])
    assert_array_equal(problem._composite().components.c(jnp.ones(1), jnp.int32(1)), [77])


def test_traced_integers_warn_once_for_a_batch_and_can_be_exported():
    squares = jax.jit(jax.vmap(lambda k: inside(lambda x, k: x * k**2, 1.0, k)))
    assert_array_equal(squares(K // 10), (K / 10) ** 2)
    with pytest.warns(match=REDONE) as caught:
        assert_array_equal(squares(K), (1.0 * K) ** 2)
    assert len(caught) == 1
    assert_array_equal(jax.export.export(squares)(K).call(K), (1.0 * K) ** 2)


@pytest.mark.slow
def test_a_batch_of_fits_and_its_gradient():
    def gain(k, y):
        return pl.least_squares(lambda x, k, y: x * k**2 - y, 1.0, args=(k, y)).x

    with pytest.warns(match=REDONE):
        assert_allclose(pl.batch(gain)(K, np.full(3, 1e9)), 1e9 / (1.0 * K) ** 2)
    with pytest.warns(match=REDONE):
        assert_allclose(jax.jit(jax.grad(gain, 1))(K[0], 1e9), 1 / 2.5e9)


def test_the_check_calls_nothing_else_in_the_function():
    calls = []

    def c(x, k):
        jax.debug.callback(calls.append, x)
        return x * k**2

    pl.Problem(c, 1.0, pl.SquaredL2(), args=(K // 10,))
    jax.effects_barrier()
    assert not calls


def _while(a, b):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + b), (0, a))[1]


# Each maps two arrays of one integer dtype to another.
ON_INTEGERS = [
    *(jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.bitwise_xor, jnp.bitwise_and, _while),
    lambda a, b: abs(a - b),
    lambda a, b: 3 * a + 1,
    lambda a, b: ~a,
    lambda a, b: jnp.iinfo(a.dtype).max // 2 ** (4 * a.itemsize) - a // 16,
    lambda a, b: a // (b | 1) + a % 5,
    lambda a, b: (a << 2) | (b >> 1),
    lambda a, b: jnp.cumsum(a, dtype=a.dtype),
    lambda a, b: jnp.sort(a),
    lambda a, b: a[b % 4],
    lambda a, b: a.at[b % 4].add(b),
    lambda a, b: jnp.where(a > b, a - b, b),
    lambda a, b: jnp.where(a == b, 1, jnp.clip(a, 2, 100)),
    lambda a, b: a.astype(np.uint8).astype(b.dtype),
    lambda a, b: jnp.sum(a).astype(b.dtype) + b,
    lambda a, b: jax.checkpoint(jnp.multiply)(a, b),
    lambda a, b: jax.lax.cond(a[0] > b[0], jnp.add, jnp.subtract, a, b),
    lambda a, b: jax.lax.scan(lambda s, k: (s + k, s * k), b[0], a)[1],
]
# Each mixes integers into an array of floats.
ON_FLOATS = [
    lambda x, a: x * a,
    lambda x, a: x + a / float(jnp.iinfo(a.dtype).max),
    lambda x, a: jnp.where(a * a > 40, jnp.sin(x), x),
    lambda x, a: x[a % 4] * x,
    lambda x, a: x.at[a % 4].add(x) * (a < 200),
    lambda x, a: jax.lax.cond(a[0] + a[1] > 9, jnp.tanh, jnp.negative, x),
    lambda x, a: jax.lax.scan(lambda s, k: (s / 2 + x * (k + k), None), x, a)[0],
    lambda x, a: jax.lax.fori_loop(0, (a[0] % 3).astype(int), lambda i, s: s + x[i] * (a - 1), x),
    lambda x, a: jax.vmap(lambda v, k: _while(v, v * (k * k)))(x, a),
]


@pytest.mark.parametrize("seed", range(int(os.environ.get("PROXLIN_PROGRAMS", 12))))
def test_a_random_program_is_as_in_plain_jax_or_gets_a_warning(seed):
    rng = np.random.default_rng(seed)
    dtype = np.dtype(rng.choice(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"]))
    steps = [
        (rng.choice(ON_INTEGERS), rng.choice(ON_FLOATS), *rng.integers(9, size=2)) for _ in "123"
    ]

    def c(x, *integers):
        integers = list(integers)
        for on_integers, on_floats, i, j in steps:
            integers.append(on_integers(integers[i % len(integers)], integers[j % len(integers)]))
            x = on_floats(x, integers[-1])
        return x

    def with_jacobian(c):
        return lambda x, *a: (c(x, *a), jax.jacfwd(c)(x, *a))

    x, limits = rng.normal(size=4), np.iinfo(dtype)
    expected = jax.jit(with_jacobian(c))
    given = jax.jit(lambda problem, x: with_jacobian(problem.c)(x))
    traced = jax.jit(lambda x, *a: with_jacobian(pl.Problem(c, x, pl.L1Norm(), args=a).c)(x))
    for low, high in ((2, 3), (0, 3), (0, 2 ** (limits.bits // 2)), (limits.min, limits.max)):
        args = tuple(rng.integers(low, high, (2, 4), dtype, endpoint=True))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = (
                traced(x, *args) if seed % 2 else given(pl.Problem(c, x, pl.L1Norm(), args=args), x)
            )
            ours = jax.device_get(ours)
        said = " ".join(str(warning.message) for warning in caught)
        assert not (said and high == 3 and dtype in ("i4", "i8"))
        if REDONE not in said:
            for one, other in zip(ours, expected(x, *args), strict=True):
                assert_allclose(one, other, rtol=1e-6, atol=1e-12)
