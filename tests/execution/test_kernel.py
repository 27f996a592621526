"""The CPU kernel: its rules, when it is used, and that it gives the ordinary program's answers."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._execution.kernel import kernel_binder, run_as_one_kernel, takes_the_mark
from proxlin_jax._runtime.cache import has_older_emitters

DATA = np.linspace(0, 2, 60)
LARGE = np.linspace(0, 1e-4, 4095)
needs_kernel = pytest.mark.skipif(kernel_binder() is None, reason="This JAX makes no kernel.")
needs_mark = pytest.mark.skipif(not takes_the_mark(), reason="This JAX does not take the mark.")


@pytest.fixture(autouse=True)
def kernel_on(monkeypatch):
    monkeypatch.delenv("PROXLIN_CPU_KERNEL", raising=False)


def run_python(code):
    command = [sys.executable, "-c", code]
    root = Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr


def kernels(text):
    """Return the body of each call that we marked, from XLA's optimised program."""
    names = re.findall(r'to_apply=(%[\w.-]+), frontend_attributes={inlineable="false",xla', text)
    return [text.split(f"\n{name} (")[1].split("\n}")[0] for name in names]


@needs_kernel
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32])
def test_long_extremes_keep_signs_infinities_and_nan(dtype):
    rows = 100 * np.random.default_rng(0).normal(size=(7, 40))
    rows[0], rows[1] = np.abs(rows[0]), -np.abs(rows[1])
    if dtype != np.int32:
        rows[2:6, 9], rows[6] = [np.inf, -np.inf, np.nan, -np.nan], -np.inf
    rows = rows.astype(dtype)
    found = jax.jit(lambda a: run_as_one_kernel(lambda: (a.max(1), a.min(1), a[3].min())))(rows)
    jax.tree.map(np.testing.assert_array_equal, found, (rows.max(1), rows.min(1), rows[3].min()))


def loop(x, data):
    return lax.fori_loop(0, 3, lambda _, s: jnp.sin(s) + jnp.sum(data * s), x)


def then_scan(z):
    return lax.scan(lambda s, t: (s + jnp.sin(s + t), s), 0.0, z * jnp.arange(9.0))[0]


def doubled(a):
    return lax.while_loop(lambda s: s < 9, lambda s: 2 * s, a)


def reductions(a):
    return a.sum(), a.prod(0), a.min(-1), a.argmax(), a @ a[0], a.ravel() @ a.ravel()


# Each takes a way to run a function, and a traced number.
KERNELS = {
    "constant operand": lambda run, x: then_scan(jax.jit(lambda a: run(lambda: loop(x, a)))(2.0)),
    "only constants": lambda run, x: then_scan(x + jax.jit(lambda a: run(lambda: loop(a, a)))(2.0)),
    "no operands": lambda run, x: x + run(lambda: loop(1.0, 2.0)),
    "large constant": lambda run, x: run(lambda: (loop(x, LARGE), jnp.asarray(LARGE))),
    "repeats": lambda run, x: jax.jit(lambda a, b: run(lambda: (a, b, a, a + b, 1.0)))(x, x),
    "empty operand": lambda run, x: jax.jit(lambda e: run(lambda: (x + e.sum(), e)))(
        x * np.ones(0)
    ),
    "dead operand": lambda run, x: jax.jit(lambda k: run(lambda: x + 0 * k))(x.astype(int)),
    "in a scan": lambda run, x: lax.scan(lambda s, t: run(lambda: (loop(s, t), t)), x, DATA[:3]),
    "in a loop": lambda run, x: lax.while_loop(
        lambda s: run(lambda: s[0] < 3), lambda s: run(lambda: (s[0] + 1, s[2], s[1])), (0, x, 2.0)
    ),
    "in a branch": lambda run, x: lax.cond(x > 0, lambda a: run(lambda: loop(a, x)), jnp.sin, 2.0),
    "nested": lambda run, x: run(lambda: loop(run(lambda: loop(x, 2.0)), x)),
    "batched loop": lambda run, x: run(lambda: jax.vmap(doubled)(x + DATA)),
    "large batch": lambda run, x: jax.vmap(lambda a: run(lambda: loop(x, a)))(np.tile(LARGE, 2)),
    "largest arrays": lambda run, x: run(lambda: reductions((x + LARGE).reshape(63, 65))),
    "derivative of a scan": lambda run, x: run(lambda: jax.grad(then_scan)(x)),
    "complex": lambda run, x: run(lambda: jnp.abs(jnp.exp(1j * x * DATA) @ DATA)),
}
OTHERS = {
    "empty batch": lambda run, x: jax.vmap(lambda a: run(lambda: loop(x, a)))(DATA[:0]),
    "too large": lambda run, x: run(lambda: loop(x, np.append(LARGE, 0))),
    "half precision": lambda run, x: run(lambda: jnp.full(9, x, "f2") @ jnp.ones(9, "f2")),
    "clipped Booleans": lambda run, x: run(lambda: jnp.clip(x > DATA, False, True)),
    "clamped complex": lambda run, x: run(lambda: lax.clamp(0j, x + 0j, 2 + 0j)),
    "sort": lambda run, x: run(lambda: jnp.sort(-x * DATA)),
}


@needs_kernel
@pytest.mark.parametrize("name", KERNELS | OTHERS)
def test_a_kernel_reads_all_its_parameters_and_keeps_the_values(name):
    program = (KERNELS | OTHERS)[name]
    # The other tests compile with the older emitters, and a user's `jit` does not.
    options = {"xla_cpu_use_fusion_emitters": True} if has_older_emitters() else None
    compiled = jax.jit(lambda x: program(run_as_one_kernel, x)).lower(1.0).compile(options)
    bodies = kernels(compiled.as_text())
    assert bool(bodies) == (name in KERNELS and takes_the_mark())
    for body in bodies:
        for parameter in re.findall(r"(%\S+) = .* parameter\(", body):
            assert re.search(re.escape(parameter) + "[,)]", body)
    plain = jax.jit(lambda x: program(lambda function: function(), x), compiler_options=options)
    jax.tree.map(assert_allclose, compiled(1.0), plain(1.0))


def test_an_operation_that_the_older_emitters_lack_solves_outside_jit():
    solution = pl.least_squares(lambda x: x - 1 - jnp.clip(x > DATA + 99, False, True), 3.0)
    assert_allclose(solution.x, 1)


def test_kernel_with_long_reductions_and_an_input_that_the_compiler_drops():
    def reductions(x, unused):
        def scan():
            peak = jnp.max(x) + jnp.zeros(()) * jnp.sum(unused[:0])
            return jnp.sum(x), jnp.min(x / peak), jnp.sum(jnp.outer(x[:3], x), axis=1)

        return run_as_one_kernel(scan), scan()

    x = np.random.default_rng(0).normal(size=(2, 3, 50))
    jax.tree.map(assert_allclose, *jax.jit(jax.vmap(jax.vmap(reductions), 1))(x, x))


@needs_mark
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("loss", ["linear", "huber", "l1"])
def test_small_fits_compile_as_one_kernel(loss, dtype):
    def fit(y):
        return pl.curve_fit(lambda t, a: jnp.exp(a * t), y, y, dtype([1]), loss=loss, bounds=(0, 9))

    assert "xla_cpu_small_call" in jax.jit(fit).lower(DATA.astype(dtype)).as_text()


def test_a_kernel_keeps_the_precision_in_which_it_was_traced():
    def total(x):
        with jax.enable_x64(True):
            return run_as_one_kernel(lambda: jnp.sum(x.astype(float) + 1e-10 * DATA - 1))

    with jax.enable_x64(False):
        assert_allclose(jax.jit(total)(1.0), 6e-9, rtol=1e-5)


def root(a):
    return pl.least_squares(lambda z, a: z**2 - a, 1.0, args=(a,)).x


def test_switched_off_a_cpu_gets_the_program_of_a_gpu(monkeypatch):
    def text(platform):
        traced = jax.jit(jax.vmap(lambda x: run_as_one_kernel(lambda: doubled(x + DATA.sum()))))
        return traced.trace(DATA).lower(lowering_platforms=(platform,)).as_text()

    monkeypatch.setenv("PROXLIN_CPU_KERNEL", "0")
    assert text("cpu") == text("cuda")


def test_loops_and_solves_can_follow_a_solve():
    def program(a):
        z = root(a)
        return then_scan(z), doubled(z), root(z)

    total = 0.0
    for t in range(9):
        total += np.sin(total + 2 * t)
    assert_allclose(jax.jit(program)(4.0), [total, 16, np.sqrt(2)], rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_derivative_of_a_minimax_fit_under_jit(mode):
    t = DATA[:20] * 3
    y = 2 * np.exp(-t) + 0.01 * np.sin(9 * t)

    def height(y):
        return pl.solve(lambda x: x[0] * jnp.exp(-x[1] * t) - y, np.ones(2), pl.LinfNorm()).x[0]

    # Scaling the data scales the height, so by Euler's theorem y · slope = height.
    slope, value = jax.jit(mode(lambda y: (height(y),) * 2, has_aux=True))(y)
    assert_allclose(slope @ y, value, rtol=1e-7)
    assert np.count_nonzero(np.abs(slope) > 1e-6) == 3


def test_finite_sum_of_vectors_under_the_largest_entry():
    # Each component costs max(|x - a|, |x - b|), which is |x - (a + b) / 2| and a constant.
    pairs = np.array([[0.0, 2.0], [1.0, 5.0], [6.0, 8.0]])
    solution = pl.solve(pl.FiniteSum(lambda x, pair: x - pair), 0.0, pl.LinfNorm(), args=(pairs,))
    assert_allclose(solution.x, 3, rtol=1e-6)


def test_a_model_that_maps_a_loop():
    solution = pl.least_squares(lambda x: jax.vmap(doubled)(x) - np.array([10, 12]), [2.4, 5.9])
    assert_allclose(solution.x, [2.5, 6])


@pytest.mark.parametrize("mapped", [jax.vmap, pl.batch])
@pytest.mark.slow
def test_export_with_a_symbolic_batch_size(mapped):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported = jax.export.export(jax.jit(mapped(root)))(batch)
    assert "xla_cpu" not in exported.mlir_module()
    assert_allclose(exported.call(np.array([4.0, 9.0, 16.0])), [2, 3, 4])


@pytest.mark.slow
def test_export_called_with_sharded_data():
    run_python("""
import jax, numpy as np, proxlin_jax as pl
jax.config.update("jax_num_cpu_devices", 2)
roots = jax.jit(jax.vmap(lambda a: pl.least_squares(lambda z: z**2 - a, 1.0).x))
squares = np.float32([1, 4, 9, 16])
mesh = jax.sharding.Mesh(jax.devices(), "members")
sharded = jax.device_put(squares, jax.NamedSharding(mesh, jax.P("members")))
np.testing.assert_allclose(jax.export.export(roots)(squares).call(sharded), [1, 2, 3, 4], rtol=1e-4)
""")


def test_an_unknown_jax_imports_and_solves_without_its_internals():
    run_python("""
import sys, chex, jax, jaxlib, optax
jax.__version__ = jaxlib.__version__ = "0.99.0"
jax.__version_info__ = (0, 99, 0)
sys.modules["jax.experimental.xla_metadata"] = None
del jax.interpreters.batching.primitive_batchers, jax.interpreters.mlir.lower_fun
del jax.interpreters.partial_eval.trace_to_jaxpr_dynamic
import proxlin_jax as pl
root = jax.jit(jax.value_and_grad(lambda a: pl.least_squares(lambda z: z**2 - a, 1.0).x))
assert "xla_cpu" not in root.lower(4.0).as_text()
chex.assert_trees_all_close(root(4.0), (2.0, 0.25), rtol=1e-4)
""")


@needs_kernel
@pytest.mark.parametrize("loss", ["linear", "l1"])
def test_members_run_in_turn_on_a_cpu_and_in_lanes_on_a_gpu(loss):
    t = DATA[:23]

    def fit(y):
        return pl.least_squares(lambda x: x[0] * t + x[1] - y, np.ones(2), loss=loss).x

    lines = np.random.default_rng(0).normal(size=(9, 2))
    traced = jax.jit(jax.vmap(fit)).trace(ys := lines[:, :1] * t + lines[:, 1:])
    cpu, gpu = (traced.lower(lowering_platforms=(name,)) for name in ("cpu", "cuda"))
    # Members in turn are read one row at a time, and lanes several at once.
    one_row = re.compile(r"dynamic_slice.*\(tensor<9x23xf64>.*-> tensor<1x23xf64>")
    assert one_row.search(cpu.as_text())
    assert not one_row.search(gpu.as_text())
    assert ("xla_cpu_small_call" in cpu.as_text()) == takes_the_mark()
    np.testing.assert_allclose(cpu.compile()(ys), lines, rtol=1e-7)
