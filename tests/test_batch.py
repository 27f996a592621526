"""`batch`, against `vmap` and against separate solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from proxlin_jax._runtime.windows import evaluate_in_windows

import proxlin_jax as pl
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
def test_windows_give_each_member_its_own_result(product, monkeypatch):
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


def test_a_slow_member_of_each_window_does_not_hold_up_the_others():
    passes = []

    def body(k):
        jax.debug.callback(lambda: passes.append(1))
        return k + 1

    def count(limit):
        jaxpr = jax.make_jaxpr(lambda n: jax.lax.while_loop(lambda k: k < n, body, 0))(limit)
        return evaluate_in_windows(jaxpr.jaxpr, jaxpr.consts, limit)[0]

    limits = np.where(np.arange(1024) % 64, 2, 100)
    assert_array_equal(jax.vmap(count)(limits), limits)
    assert 100 <= len(passes) <= 8 * 2 + 100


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
