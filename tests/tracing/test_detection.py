"""Detected sparsity patterns, against dense Jacobians."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl

N = 6
RNG = np.random.default_rng(0)
INDEX, MASK = np.array([4, 0, 0, -1, 2, 9]), np.arange(N) < 3
BAND = np.eye(N) + np.eye(N, k=2)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, t: (straight_through(*x), t[0] + t[0][::-1]))


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, w: (w * jnp.cos(x),))


def blocks(x):
    return jax.vmap(lambda v: jnp.linalg.solve(jnp.outer(v, v**2) + jnp.eye(2), v))(x.reshape(3, 2))


def counted_loop(x):
    def step(state):
        return state[0] + 2, state[1].at[state[0]].add(x[state[0] + 1])

    return jax.lax.while_loop(lambda state: state[0] < 4, step, (0, x))[1]


# Each maps `N` numbers to `N`, and `w` is floating-point data.
EXACT = {
    "masks": lambda x, w: jnp.where(MASK, x[::-1], 0) + jnp.where(w > -9, x**2, 0),
    "weights": lambda x, w: w * x + MASK * jnp.roll(x, 1),
    "gather": lambda x, w: x[INDEX] + x.at[INDEX[::-1]].get(mode="fill", fill_value=1),
    "set": lambda x, w: x.at[INDEX].set(x**2),
    "subtract": lambda x, w: x.at[INDEX].subtract(w * x),
    "clipped add": lambda x, w: x.at[INDEX].add(x, mode="clip"),
    "rows": lambda x, w: (
        x.reshape(3, 2).at[np.array([2, 0])].mul(x[:4].reshape(2, 2), unique_indices=True)
    ),
    "slices": lambda x, w: jax.lax.dynamic_update_slice(x, jax.lax.dynamic_slice(x, [4], [2]), [1]),
    "pad": lambda x, w: jnp.pad(jnp.diff(x[::2]), (1, 3)) + jnp.tile(x[:2], 3),
    "band": lambda x, w: BAND @ x + (x.reshape(2, 3) @ BAND[:3, :3]).ravel(),
    "products": lambda x, w: jnp.einsum("bi,bj,bj->bi", *[x.reshape(3, 2)] * 2, w.reshape(3, 2)),
    "cumsum": lambda x, w: jax.lax.cumsum(x.reshape(2, 3), 1, reverse=True),
    "cumprod": lambda x, w: jnp.cumprod(x),
    "convolve": lambda x, w: jnp.convolve(x, w[:3], "same"),
    "windows": lambda x, w: jax.lax.reduce_window(x, 0.0, jax.lax.add, (2,), (1,), "SAME"),
    "fft": lambda x, w: jnp.abs(jnp.fft.fft(x.reshape(2, 3) + 1j)),
    "solve": lambda x, w: blocks(x),
    "scan": lambda x, w: jax.lax.scan(lambda s, v: (v, s * v), 1.0, x, reverse=True)[1],
    "delay line": lambda x, w: jax.lax.scan(
        lambda s, v: ((v * x[0], s[0], s[1]), s[2]), (0.0, 0.0, 0.0), x
    )[1],
    "map of indices": lambda x, w: jax.lax.map(lambda i: x[i] * x[i - 1], np.arange(N)),
    "counted loop": lambda x, w: counted_loop(x),
    "custom_jvp": lambda x, w: straight_through(x),
    "stop_gradient": lambda x, w: x * jax.lax.stop_gradient(x[::-1]),
    "checkpoint": lambda x, w: jax.checkpoint(lambda x: x * x[0])(x),
    "random": lambda x, w: x[jax.random.permutation(jax.random.key(1), N)],
}
SAFE = {
    "sort": lambda x, w: jnp.sort(x.reshape(2, 3)),
    "order of data": lambda x, w: x[jnp.argsort(w)] + x.at[jnp.argsort(w)[:2]].max(x[:2]),
    "moving slices": lambda x, w: x.at[jnp.argmax(w)].set(x[jnp.argmin(x)]),
    "moving block": lambda x, w: jax.lax.dynamic_update_slice(x, x[:2], [jnp.argmax(w)]),
    "cond": lambda x, w: jax.lax.cond(w[0] > 0, jnp.flip, jnp.sin, x),
    "while": lambda x, w: jax.lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1].at[1:].add(s[1][:-1])), (w[0], x)
    )[1],
    "interp": lambda x, w: jnp.interp(w, jnp.linspace(-1, 1, N), x),
    "eigh": lambda x, w: jnp.linalg.eigvalsh(jnp.diag(x) + BAND),
    "pooling": lambda x, w: jax.lax.reduce_window(x, -np.inf, jax.lax.max, (2,), (1,), "SAME"),
}
OPERATIONS = EXACT | SAFE


def patterns(c, mode=jax.jacfwd):
    """Return the pattern detected with data of zeros, and the entries seen at random points."""
    jacobians = jax.jit(jax.vmap(mode(lambda x, w: c(x, w).ravel())))(*RNG.normal(size=(2, 12, N)))
    return pl.sparsity(c, np.zeros(N), args=(np.zeros(N),)).toarray(), np.any(jacobians != 0, 0)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation(name):
    detected, seen = patterns(OPERATIONS[name])
    assert_array_equal(detected if name in EXACT else detected & seen, seen)


@pytest.mark.parametrize("seed", range(10))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(list(OPERATIONS), 3)
    parents, kept = [rng.integers(k + 1) for k in range(3)], rng.random((3, N)) < 0.5

    def c(x, w):
        values = [x]
        for name, parent, mask in zip(names, parents, kept, strict=True):
            values.append(jnp.where(mask, OPERATIONS[name](values[parent], w).ravel(), values[-1]))
        return jnp.stack(values[1:])

    detected, seen = patterns(c)
    assert_array_equal(detected & seen, seen)


def _through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(4))
    ref[...] = x[::-1]
    return jax.freeze(ref) + x


@pytest.mark.parametrize(
    "c",
    [
        _through_a_ref,
        lambda x: jax.lax.broadcast_in_dim(x.reshape(2, 2), (1, 2, 2), (2, 1)).ravel(),
    ],
    ids=["frozen ref", "transposing broadcast"],
)
def test_operations_that_move_entries_in_unusual_ways(c):
    seen = np.stack([c(unit) for unit in jnp.eye(4)], axis=1) != 0
    assert_array_equal(pl.sparsity(c, np.ones(4)).toarray() & seen, seen)


def test_reverse_mode_alone():
    assert_array_equal(*patterns(lambda x, w: reverse_only(x)[INDEX % N], jax.jacrev))


def test_strided_convolution_of_groups():
    def c(x, w):
        options = {"lhs_dilation": [2], "rhs_dilation": [2], "feature_group_count": 2}
        layout = "NWC", "WIO", "CNW"
        return jax.lax.conv_general_dilated(
            x.reshape(1, 3, 2),
            jnp.resize(w, (2, 1, 4)),
            [2],
            [(2, 1)],
            dimension_numbers=layout,
            **options,
        )

    assert_array_equal(*patterns(c))


@pytest.mark.parametrize(
    "products", [{}, {"jvp": lambda x, v: v[::-1], "vjp": lambda x, w: w[::-1]}]
)
def test_grey_box_fills_only_its_block(products):
    box = pl.GreyBox(np.flip, 2, **products)
    detected = pl.sparsity(lambda x: (box(x[:2]), x[2:]), np.ones(4)).toarray()
    assert_array_equal(detected, [[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey])
def test_keys_and_traced_masks(key):
    def c(x, key, mask):
        return jnp.where(mask, x[INDEX], x) * jax.random.normal(key, (N,))

    def check(key, mask):
        found.append(pl.sparsity(c, np.ones(N), args=(key, mask)).toarray())

    found, moved = [], np.eye(N)[np.minimum(INDEX, N - 1)]
    check(key(0), MASK)
    jax.eval_shape(check, key(0), MASK)
    assert_array_equal(found[0], np.where(MASK[:, None], moved, np.eye(N)))
    assert_array_equal(found[1], np.maximum(moved, np.eye(N)))


def test_pattern_follows_what_the_function_reads():
    state = types.SimpleNamespace(weights=np.array([1.0, 0.0]), index=np.array([0, 0]))

    def c(x):
        return state.weights * x[state.index]

    assert_array_equal(pl.sparsity(c, np.ones(2)).toarray(), [[1, 0], [0, 0]])
    state.weights[1] = 2
    assert_array_equal(pl.sparsity(c, np.ones(2)).toarray(), [[1, 0], [1, 0]])
    state.index = np.array([1, 0])
    assert_array_equal(pl.sparsity(c, np.ones(2)).toarray(), [[0, 1], [1, 0]])


def test_solve_with_two_masks():
    def c(x, mask):
        return jnp.where(mask, x - 2, 0), jnp.where(x > 0, x**2, 0) - 4

    assert_allclose(pl.least_squares(c, np.ones(N), args=(MASK,), sparse=True).x, 2)
