"""`batch`, against `vmap` and against separate solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from proxlin_jax._execution import lanes
from proxlin_jax._runtime.control import when


def root(a, power=2):
    return pl.least_squares(lambda x, a: x**power - a, 1.0, args=(a,))


roots = pl.batch(root, chunk_size=4)


@settings(max_examples=6)
@given(st.integers(5, 700))
def test_any_size_with_a_status_for_each_member(size):
    a = np.linspace(1, 9, size)
    a[size // 2] = np.nan
    result = roots(a)
    assert_array_equal(result.status, np.where(np.isnan(a), pl.Status.NONFINITE, 0))
    assert_allclose(result.x, np.nan_to_num(np.sqrt(a), nan=1), rtol=1e-12)


@pytest.mark.parametrize("size", [0, 1, 4, 7, 12, 300])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_axes_mean_what_they_do_in_vmap(size, wrap):
    def fn(pair, shared, *, gain):
        return {"sum": gain * (pair["a"] + pair["b"]), "scaled": shared * pair["a"]}

    rng = np.random.default_rng(0)
    pair = {"a": rng.normal(size=(3, size)), "b": np.arange(3)}
    axes = {"in_axes": ({"a": -1, "b": None}, None), "out_axes": {"sum": 1, "scaled": 0}}
    results = [
        mapped(pair, 2.0, gain=np.arange(size))
        for mapped in (wrap(pl.batch(fn, chunk_size=4, **axes)), jax.vmap(fn, **axes))
    ]
    jax.tree.map(lambda a, b: assert_allclose(a, b, strict=True), *results)


def test_library_calls_do_not_deadlock():
    matrices = np.random.default_rng(0).normal(size=(5000, 64, 4))
    values = pl.batch(lambda a: jnp.linalg.svd(a, full_matrices=False)[1])(matrices)
    assert_allclose(values, np.linalg.svd(matrices, compute_uv=False))


def test_one_compilation_serves_other_sizes_and_other_functions(compilations):
    assert_array_equal(pl.batch(lambda a: 2 * a)(list(range(40))), 2 * np.arange(40))
    assert_array_equal(pl.batch(lambda a: 2 * a)(np.arange(77)), 2 * np.arange(77))
    assert len(compilations) == 1


def test_keys_and_static_arguments():
    def draw(key, kind):
        return jax.random.fold_in(key, 1), getattr(jax.random, kind)(key)

    keys = jax.random.split(jax.random.key(0), 7)
    ours, theirs = (f(draw, (0, None))(keys, "normal") for f in (_small_chunks, jax.vmap))
    assert jnp.all(ours[0] == theirs[0])
    assert_allclose(ours[1], theirs[1])


def _small_chunks(fn, in_axes=0):
    return pl.batch(fn, in_axes, chunk_size=2)


def test_derivatives_reach_members_and_captured_values():
    a = np.array([4.0, 9.0, np.nan, 16.0, 25.0])

    def total(gain, a):
        return _small_chunks(lambda a: root(a + gain).x)(a).sum()

    expected = np.nan_to_num(0.5 / np.sqrt(a))
    by_gain, by_a = jax.jit(jax.grad(total, (0, 1)))(0.0, a)
    assert_allclose([by_gain, *by_a], [expected.sum(), *expected])


def test_captured_tracer_outside_jit():
    slope = jax.grad(lambda s: _small_chunks(lambda a: s * a)(np.arange(5.0)).sum())(1.0)
    assert slope == 10


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_progress(wrap, capsys):
    wrap(pl.batch(jnp.sin, chunk_size=4, progress=True))(np.ones(11))
    jax.effects_barrier()
    assert capsys.readouterr().err.endswith("100%  11 of 11\n")


def test_working_memory_does_not_grow_with_the_batch():
    def scratch(size):
        program = jax.jit(pl.batch(lambda y: jnp.sort(jnp.outer(y, y).ravel())[9]))
        inputs = jax.ShapeDtypeStruct((size, 64), float)
        return program.lower(inputs).compile().memory_analysis().temp_size_in_bytes

    assert scratch(100_000) < 2 * scratch(1000)


def test_shared_data_counts_towards_the_size_of_a_chunk():
    def median(scale, data):
        return jax.jit(jnp.sort)(jnp.sin(scale * data))[data.size // 2]

    inputs = (jax.ShapeDtypeStruct((size,), float) for size in (64, 10**6))
    program = jax.jit(pl.batch(median, (0, None))).lower(*inputs).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * 8 * 10**6


@pytest.mark.parametrize(
    ("call", "error", "named"),
    [
        (lambda: pl.batch(3), TypeError, "`fn`"),
        (lambda: pl.batch(root, chunk_size=0), ValueError, "`chunk_size`"),
        (lambda: pl.batch(root, mesh=2), TypeError, "`mesh`"),
        (lambda: pl.batch(jnp.add)(np.ones(2), np.ones(3)), ValueError, "one size"),
        (lambda: pl.batch(jnp.add)(np.ones(2), 1.0), ValueError, "None as the axis"),
        (lambda: pl.batch(jnp.add, (0,))(np.ones(2), 1.0), ValueError, "`in_axes`"),
        (lambda: pl.batch(jnp.sin, out_axes=None)(np.ones(2)), ValueError, "`out_axes`"),
    ],
)
def test_errors_name_the_argument(call, error, named):
    with pytest.raises(error, match=named):
        call()


@pytest.mark.parametrize("product", [jnp.multiply, lambda a, x: jnp.eye(2) @ jnp.diag(a) @ x])
@pytest.mark.slow
def test_lanes_give_each_member_its_own_result(product, monkeypatch):
    monkeypatch.setenv("PROXLIN_CPU_KERNEL", "0")
    a = np.random.default_rng(0).permutation(np.geomspace(1e-6, 1e6, 602)).reshape(-1, 2)
    a[7] = np.nan
    limits = np.where(np.arange(len(a)) % 50 == 3, 1, 1000)

    def solve(a, limit):
        return pl.least_squares(lambda x: product(a, x**3) - 1, np.ones(2), max_steps=limit)

    result = jax.jit(jax.vmap(solve))(a, limits)
    expected = np.where(limits == 1, pl.Status.MAX_STEPS, 0)
    expected[7] = pl.Status.NONFINITE
    assert_array_equal(result.status, expected)
    assert_allclose(result.x[expected == 0], a[expected == 0] ** (-1 / 3), rtol=1e-8)
    assert len(np.unique(result.steps)) > 8


def _toy(loop, optional, start, limit, gain, shift):
    """Run a loop and an optional update that capture values, in integers so that both are exact."""

    def body(state):
        return {"k": state["k"] + 1, "x": (gain * state["x"][::-1] + shift + state["k"]) % 1009}

    end = loop(lambda state: state["k"] < limit, body, {"k": jnp.int32(0), "x": start})
    return end, optional(limit % 3 == 1, lambda x, wanted: x + gain * wanted, end["x"])


def _in_lanes(*arguments):
    return _toy(lanes.while_loop, lanes.when, *arguments)


def _in_python(*arguments):
    def loop(condition, body, state):
        state = jax.device_get(state)
        while condition(state):
            state = body(state)
        return state

    return _toy(loop, lambda wanted, update, x: update(x, True) if wanted else x, *arguments)


@pytest.mark.parametrize("seed", range(8))
def test_lanes_agree_with_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    # The first sizes give one lane, and as many lanes as there can be.
    shape = [(1,), (300,)][seed] if seed < 2 else rng.integers(1, 20, 1 + seed % 2)
    # Each argument has its own choice of the mapped axes, and each axis has an argument.
    mapped = rng.random((4, len(shape))) < 0.6
    mapped[1 if seed < 4 else rng.integers(4)] = True
    fn = _in_lanes
    for column in mapped.T[::-1]:
        fn = jax.vmap(fn, [0 if own else None for own in column])
    fn = jax.jit(fn)
    for most in (1, 3, 12):
        sizes = [tuple(np.compress(own, shape)) for own in mapped]
        sizes[0] += (2,)
        arguments = [rng.integers(0, n, s) for n, s in zip((99, most, 9, 9), sizes, strict=True)]
        members = [
            _in_python(
                *(a[tuple(np.compress(m, at))] for a, m in zip(arguments, mapped, strict=True))
            )
            for at in np.ndindex(*shape)
        ]
        for ours, *theirs in zip(*map(jax.tree.leaves, (fn(*arguments), *members)), strict=True):
            assert_array_equal(ours, np.reshape(theirs, (*shape, *np.shape(theirs[0]))))


def _counted(widths):
    """Return `k ↦ k + 1`, which notes how many members each call has, but has no effect in JAX."""

    def add_one(k):
        widths.append(k.size)
        return k + 1

    return lambda k, *_: jax.pure_callback(add_one, k, k, vmap_method="broadcast_all")


@pytest.mark.skipif(jax.device_count() > 1, reason="lanes need one device")
def test_slow_members_do_not_hold_up_the_others():
    widths, limits = [], np.where(np.arange(1024) % 64, 2, 100)
    count = jax.vmap(lambda n: lanes.while_loop(lambda k: k < n, _counted(widths), 0 * n))
    assert_array_equal(count(limits), limits)
    # Every lane is busy until the last member has begun.
    assert 100 <= len(widths) <= limits.sum() / widths[0] + 100
    assert sum(widths) < limits.size * 100 / 5


@pytest.mark.skipif(jax.device_count() > 1, reason="lanes need one device")
def test_only_the_members_that_want_an_update_take_a_lane():
    widths, k = [], np.arange(1024)
    update = jax.jit(jax.vmap(lambda k, wanted: lanes.when(wanted, _counted(widths), k)))
    assert_array_equal(update(k, k < 0), k)
    assert not widths
    assert_array_equal(update(k, k % 100 == 0), k + (k % 100 == 0))
    assert len(widths) == 1 and widths[0] < k.size


def test_optional_work_runs_only_if_a_member_wants_it():
    runs = []

    def double(x):
        jax.debug.callback(lambda: runs.append(1))
        return 2 * x

    mapped = jax.jit(jax.vmap(jax.vmap(lambda x: when(x > 3, double, x))))
    assert_array_equal(mapped(np.ones((2, 2))), 1)
    assert not runs
    assert_array_equal(mapped(np.array([[1.0, 4], [2, 3]])), [[1, 8], [2, 3]])
    assert len(runs) == 1
