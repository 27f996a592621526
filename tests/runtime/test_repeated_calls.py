"""Calls outside `jit` see present values, compile only what is new, and free what is old."""

import functools
import gc
import types
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from proxlin_jax._runtime.cache import Cache
from proxlin_jax._tracing import program
from proxlin_jax._tracing.program import trace

X = np.array([0.5, 1.0, 2.0])


class Holder:
    def __init__(self):
        self.y = np.ones(3)

    def residual(self, x):
        return x - self.y


def test_a_solve_sees_present_values_and_compiles_once(compilations):
    holder, data = Holder(), types.SimpleNamespace(y=np.ones(3))

    def answers():
        return [
            pl.least_squares(lambda x, d: x - d.y, X, args=(data,)).x,
            pl.least_squares(holder.residual, X).x,
            pl.least_squares(functools.partial(Holder.residual, holder), X).x,
        ]

    assert_allclose(answers(), np.ones((3, 3)))
    compilations.clear()
    data.y = holder.y = np.full(3, 5.0)
    assert_allclose(answers(), np.full((3, 3), 5))
    data.y[:] = 7
    assert_allclose(answers(), np.full((3, 3), 7))
    assert not compilations


def _scaled_slope(slope):
    @jax.custom_jvp
    def f(x):
        return x

    f.defjvp(lambda x, dx: (f(*x), slope * dx[0]))
    return f


def _scaled_pullback(slope):
    @jax.custom_vjp
    def f(x):
        return x

    f.defvjp(lambda x: (f(x), None), lambda _, w: (slope * w,))
    return f


def _scaled_curvature(slope):
    @jax.custom_jvp
    def f(x):
        return x**2 / 2

    f.defjvp(lambda x, dx: (f(*x), _scaled_slope(slope)(*x) * dx[0]))
    return f


def _nested_rules(slope):
    def with_slope(function, derivative):
        f = jax.custom_jvp(function)
        f.defjvps(lambda dx, y, x: derivative(x) * dx)
        return f

    return with_slope(lambda x: x**2 / 2, with_slope(lambda x: x, lambda x: slope))


# Each makes a function whose value or derivatives depend on the array `a`.
READERS = {
    "product": lambda a: lambda x: a * x,
    "custom rule beside it": lambda a: lambda x: jax.nn.relu(a * x) + jax.nn.softplus(x),
    "Python float": lambda a: lambda x: float(a.sum()) * x,
    "parameter": lambda a: lambda x: x ** int(a.sum()),
    "scan": lambda a: lambda x: jax.lax.scan(lambda s, _: (s * a, None), x, length=2)[0],
    "cond": lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: a * x, lambda: x),
    "inner jit": lambda a: lambda x: jax.jit(lambda x: a * x)(x),
    "checkpoint": lambda a: lambda x: jax.checkpoint(lambda x: a * x)(x),
    "linear solve": lambda a: lambda x: jnp.linalg.solve(jnp.diag(a * x), x**2),
    "key": lambda a: lambda x: x * jax.random.normal(jax.random.key(int(a.sum())), (3,)),
    "custom_jvp": lambda a: lambda x: _scaled_slope(a)(x),
    "custom_vjp": lambda a: lambda x: _scaled_pullback(a)(x),
    "rule in a rule": lambda a: lambda x: _scaled_curvature(a)(x),
    "rules with one source": lambda a: lambda x: _nested_rules(a)(x),
}


@pytest.mark.parametrize(("shape", "x64"), [((3,), True), ((3,), False), ((), False)])
@pytest.mark.parametrize("name", READERS)
def test_an_array_changed_in_place_is_seen(name, shape, x64):
    def summary(f, x):
        def total(x):
            return jnp.sum(f(x))

        return jnp.stack([f(x), jax.grad(total)(x), jax.grad(lambda x: jax.grad(total)(x)[0])(x)])

    a, cached = np.ones(shape), Cache(4)(summary)
    with jax.enable_x64(x64):
        first, again = (trace(READERS[name](a), X) for _ in range(2))
        assert first.program == again.program
        before = np.asarray(cached(first, X))
        a[...] = 3
        after = cached(trace(READERS[name](a), X), X)
        expected = jax.jit(functools.partial(summary, READERS[name](a.copy())))(X)
    assert_allclose(after, expected, rtol=1e-6)
    assert not np.allclose(after, before)


CONFIG = types.SimpleNamespace(width=1.0)


class DeadZone:
    def __call__(self, y):
        return jnp.sum(jnp.maximum(jnp.abs(y) - CONFIG.width, 0))

    def prox(self, y, t):
        return y - jnp.sign(y) * jnp.clip(jnp.abs(y) - CONFIG.width, 0, t)


class Pull(pl.ConvexFunction):
    smoothness = 1.0

    def __call__(self, y):
        return jnp.sum((y - CONFIG.width) ** 2) / 2

    def prox(self, y, t):
        return (y + t * CONFIG.width) / (1 + t)


@pytest.mark.slow
def test_a_loss_of_the_user_sees_present_values(monkeypatch, compilations):
    for width in (1.0, 3.0, 1.0):
        compilations.clear()
        monkeypatch.setattr(CONFIG, "width", width)
        solution = pl.solve(lambda x: x - np.array([0, 0, 10]), 0.0, DeadZone())
        assert_allclose(solution.x, width, rtol=1e-6)
    assert not compilations


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        lambda: pl.Problem(lambda x: x, X, 2 * Pull()),
        lambda: pl.Problem(lambda x: {"a": x}, X, {"a": Pull()}),
        lambda: pl.Problem(lambda x: x, X, pl.Linear(), Pull()),
        lambda: pl.Problem(pl.FiniteSum(lambda x, a: a * x), X, Pull(), args=(np.ones(2),)),
    ],
    ids=["multiple", "block", "g", "finite sum"],
)
def test_a_function_of_the_user_sees_an_array_changed_in_place(make, x64, monkeypatch):
    def objective(problem):
        return problem.h(problem.c(X)) + (0 if problem.g is None else problem.g(X))

    cached, width = Cache(4)(objective), np.zeros(3)
    monkeypatch.setattr(CONFIG, "width", width)
    with jax.enable_x64(x64):
        assert jax.tree.structure(make()) == jax.tree.structure(make())
        before = float(cached(make()))
        width[:] = 5
        after = cached(make())
        monkeypatch.setattr(CONFIG, "width", width.copy())
        assert_allclose(after, objective(make()), rtol=1e-6)
    assert after > before


def test_a_captured_ref_is_read_at_each_call(compilations):
    target = jax.new_ref(jnp.asarray(X))
    for scale in (1, 2):
        target[...] = scale * X
        compilations.clear()
        assert_allclose(pl.least_squares(lambda x: x - target[...], np.ones(3)).x, scale * X)
    assert not compilations
    assert_allclose(pl.least_squares(lambda x, r: x - r[...], X, args=(target,)).x, 2 * X)

    def overwrite(x):
        target[...] = x
        return x

    with pytest.raises(TypeError, match=r"cannot write to a `jax\.Ref`"):
        pl.least_squares(overwrite, X)


def test_the_public_tracer_gives_the_same_function(monkeypatch):
    monkeypatch.setattr(program, "_tracer", lambda: program._by_make_jaxpr)
    first, second = (trace(lambda x, a=a: a * x, X) for a in (X, 2 * X))
    assert first.program == second.program
    assert_array_equal(jax.tree.unflatten(jax.tree.structure(first), [2 * X])(X), second(X))


def test_programs_that_differ_are_unequal():
    def callback(gain):
        return lambda x: jax.pure_callback(lambda x: gain * x, x, x)

    functions = [
        *(lambda x, k=k: k * x for k in (0.0, -0.0, 1.0, np.nextafter(1, 2))),
        lambda x: x - x**2,
        lambda x: x**2 - x,
        lambda x: (x, x),
        lambda x: [x, x],
        callback(1),
        callback(2),
    ]
    assert len({trace(f, X).program for f in functions}) == len(functions)
    with jax.threefry_partitionable(False):
        other = trace(jax.random.uniform, jax.random.key(0))
    assert other.program != trace(jax.random.uniform, jax.random.key(0)).program


def test_the_cache_frees_executables_and_closures():
    cached, closures = Cache(2)(lambda f, x: f(x)), []
    executables = jax.devices()[0].client.live_executables
    gc.collect()
    before = len(executables())
    for k in range(8):
        f = _scaled_slope(float(k))
        closures.append(weakref.ref(f))
        cached(trace(f, X), X)
    del f
    gc.collect()
    assert len(executables()) <= before + 2
    assert [closure() for closure in closures[:6]] == [None] * 6


def test_threads_share_the_cache():
    cached = Cache(2)(lambda f, x: f(x))

    def power(k):
        return cached(trace(lambda x: x ** (k % 3), X), X)

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(power, range(24))), [X ** (k % 3) for k in range(24)])


def test_a_pattern_follows_a_changed_index():
    index = np.array([0, 1])

    def c(x):
        return x[index]

    assert_array_equal(pl.sparsity(c, X).toarray(), np.eye(3)[[0, 1]])
    index[:] = 2, 0
    assert_array_equal(pl.sparsity(c, X).toarray(), np.eye(3)[[2, 0]])


@pytest.mark.parametrize("size", [3, 100])
def test_batch_sees_present_values(size):
    data = types.SimpleNamespace(gain=1.0, shift=np.zeros(2))
    mapped = pl.batch(lambda a: data.gain * a + data.shift)
    assert_array_equal(mapped(np.ones(size)), np.ones((size, 2)))
    data.gain, data.shift[:] = 2.0, 3
    assert_array_equal(mapped(np.ones(size)), np.full((size, 2), 5))


@pytest.mark.parametrize(
    "setting", [lambda: jax.threefry_partitionable(False), lambda: jax.default_prng_impl("rbg")]
)
def test_every_chunk_sees_the_settings(setting, compilations):
    def draw(seed):
        return jax.random.key_data(jax.random.split(jax.random.key(seed)))

    with setting():
        expected = jax.vmap(draw)(np.arange(100))
        compilations.clear()
        assert_array_equal(pl.batch(draw)(np.arange(100)), expected)
    assert len(compilations) == 1


def test_a_batch_of_solves_compiles_once(compilations):
    def roots(a):
        return pl.batch(lambda a: pl.least_squares(lambda x: x**2 - a, 1.0).x)(a)

    roots(np.array([4.0, 9.0]))
    compilations.clear()
    assert_allclose(roots(np.array([16.0, 25.0])), [4, 5])
    assert not compilations
