"""Seeded compositions of solves with JAX's transformations and loops, for `test_compositions`.

Each is compiled whole, with the CPU kernel. Its reference is the same composition in Python loops,
around a solve and a Jacobian that were compiled as the ordinary program.
"""

import functools
import os
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import proxlin_jax as pl

T = np.linspace(0, 2, 5)
NOISE = np.array([0.03, -0.05, 0.08, 0.01, -0.04])
START, DIRECTION = np.array([1.2, 0.9]), np.array([0.6, -0.8])


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def data(p):
    return decay(T, *p) + NOISE


def fit(loss, **options):
    def solved(p):
        y = data(p)
        return pl.least_squares(lambda x: decay(T, *x) - y, START, loss=loss, **options)

    return solved


def root(p, **options):
    return pl.least_squares(lambda x, p: x**2 - p, 1.0, args=(p,), **options)


def long_fit(p):
    t = np.linspace(0, 2, 40)
    return pl.curve_fit(decay, t, decay(t, *p) + np.tile(NOISE, 8), START)


def constrained(p):
    return pl.minimize(lambda x: jnp.sum((x - p) ** 2), START, ineq=lambda x: x @ x - 0.5)


def nested(p):
    return pl.least_squares(lambda x: root(x + 1).x - p[0] - p[1], 2.0)


# Each solve, as a function of two numbers near 1, and how often it is drawn. The cheap come first.
SOLVES = {
    "paper": (lambda p: root(p[0] * p[1], method=pl.ProxLinear(t=10.0)), 30),
    "root": (lambda p: root(p[0] * p[1]), 32),
    "squares": (fit("linear"), 16),
    "cauchy": (fit("cauchy", f_scale=0.1), 3),
    "curve_fit": (long_fit, 3),
    "huber": (fit("huber", f_scale=0.04), 3),
    "bounded": (fit("soft_l1", f_scale=0.1, bounds=(0.9, 9)), 2),
    "l1": (fit("l1"), 4),
    "linf": (fit("linf"), 3),
    "minimize": (constrained, 2),
    "nested": (nested, 2),
}


@functools.cache
def solve_of(name):
    """Return a solve as a map from any two numbers to two, which is traced only once."""

    def answer(v):
        solution = SOLVES[name][0](1 + 0.3 * jnp.sin(v))
        return jnp.where(solution.success, solution.x * jnp.ones(2), jnp.nan)

    return jax.jit(answer)


@functools.cache
def reference_of(name):
    both = jax.jit(jax.jacfwd(lambda v: (solve_of(name)(v),) * 2, has_aux=True))
    with mock.patch.dict(os.environ, PROXLIN_CPU_KERNEL="0"):
        lowered = both.lower(START)
    assert "xla_cpu" not in lowered.as_text()
    ordinary = lowered.compile({"xla_backend_optimization_level": 0})

    @jax.custom_jvp
    def answer(v):
        return ordinary(np.asarray(v))[1]

    @answer.defjvp
    def _(primals, tangents):
        jacobian, value = ordinary(np.asarray(*primals))
        return value, jacobian @ tangents[0]

    return answer


def python_while(condition, body, state):
    while condition(state):
        state = body(state)
    return state


COMPILED = SimpleNamespace(
    jit=jax.jit,
    vmap=jax.vmap,
    scan=lambda f, state, xs: lax.scan(lambda s, x: (f(s, x), None), state, xs)[0],
    while_loop=lax.while_loop,
    cond=lax.cond,
)
PYTHON = SimpleNamespace(
    jit=lambda f: f,
    vmap=lambda f: lambda vs: jnp.stack([f(v) for v in vs]),
    scan=lambda f, state, xs: functools.reduce(f, xs, state),
    while_loop=python_while,
    cond=lambda test, first, second, v: first(v) if test else second(v),
)


def repeated(flow, f, v):
    count = 1 + (v[0] > v[1])
    return flow.while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, f(s[1])), (0, v))[1]


def pulled(f, v):
    value, pullback = jax.vjp(f, v)
    return value + pullback(DIRECTION)[0]


# Each makes a new map from two numbers to two, from a kind of control flow and a map `f`.
LAYERS = {
    "jit": lambda flow, f, v: flow.jit(f)(v),
    "vmap": lambda flow, f, v: flow.vmap(f)(jnp.stack([v, -v, v[::-1]])).mean(0),
    "forward": lambda flow, f, v: sum(jax.jvp(f, (v,), (DIRECTION,))),
    "reverse": lambda flow, f, v: pulled(f, v),
    "scan": lambda flow, f, v: flow.scan(lambda s, t: f(s + t), v, T[:2]),
    "while": repeated,
    "cond": lambda flow, f, v: flow.cond(v[0] > v[1] - 1, f, jnp.cos, v),
    "then_scan": lambda flow, f, v: flow.scan(lambda s, t: jnp.sin(s + t), v, T[:, None] * f(v)),
    "then_while": lambda flow, f, v: repeated(flow, jnp.cos, f(v) + DIRECTION),
    "constant": lambda flow, f, v: v * f(jnp.asarray(DIRECTION)),
    "twice": lambda flow, f, v: f(f(v)),
}


def can_compose(layers):
    """JAX cannot reverse a `while_loop`, and the references have only a first derivative."""
    inside = layers[: layers.index("reverse")] if "reverse" in layers else []
    costly = sum(map(layers.count, ("forward", "reverse", "twice")))
    return costly <= 1 and not any("while" in layer for layer in inside)


def draw(seed):
    """Return a solve's name, its layers from the inside out, an input, and whether it is traced."""
    rng = np.random.default_rng(seed)
    weights = np.array([weight for _, weight in SOLVES.values()])
    name = str(rng.choice(list(SOLVES), p=weights / weights.sum()))
    while not can_compose(layers := rng.choice(list(LAYERS), rng.integers(2, 5)).tolist()):
        pass
    return name, layers, rng.normal(size=2), rng.random() < 0.7


def describe(seed):
    name, layers, _, traced = draw(seed)
    return " ".join(["traced" if traced else "constant", name, *layers])


def compare(seed):
    """Return the number of kernels in a composition, and its largest difference."""
    name, layers, v, traced = draw(seed)

    def composed(flow, f):
        for layer in layers:
            f = functools.partial(LAYERS[layer], flow, f)
        return f

    program = composed(COMPILED, solve_of(name))
    lowered = jax.jit(lambda u: program(u if traced else jnp.asarray(v))).lower(v)
    ours, theirs = lowered.compile()(v), composed(PYTHON, reference_of(name))(jnp.asarray(v))
    return lowered.as_text().count("xla_cpu_small_call"), np.abs(ours - theirs).max()
