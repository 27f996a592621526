"""The general entry point."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ._core.status import Status
from ._core.trees import PyTree
from ._driver import run
from ._methods.adaptive.method import Adaptive
from ._methods.base import Method
from ._methods.problem import Problem
from ._solution import Solution, SolveWarning


def solve(
    c: Callable[..., PyTree],
    x0: PyTree,
    h: Any,
    g: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    key: jax.Array | None = None,
    history: bool = False,
) -> Solution:
    """Find a stationary point of `g(x) + h(c(x, *args))`.

    >>> import jax.numpy as jnp
    >>> import proxlin_jax as pl
    >>> t = jnp.arange(5.0)
    >>> y = (2 * jnp.exp(-0.5 * t)).at[2].set(9.0)  # one outlier
    >>> def misfit(x, t, y):
    ...     return x[0] * jnp.exp(-x[1] * t) - y
    >>> solution = pl.solve(misfit, [1.0, 1.0], pl.L1Norm(), args=(t, y))
    >>> print(solution.success, solution.x.round(4))
    True [2.  0.5]

    Args:
        c: A smooth function `c(x, *args)` that returns a pytree of real or complex arrays. It is
            evaluated only inside the domain of `g`. As under `jit`, it is compiled once per
            function object, with whatever it captures: pass data that changes through `args`.
        x0: The start: an array or a pytree of arrays, real or complex. A list of numbers becomes
            one array. A start outside the domain of `g` is projected onto it.
        h: A finite convex function of `c(x)`, or a pytree of them with one per subtree.
        g: The same for `x`, except that it may be or include a set. None means 0.
        args: Further arguments of `c`. Arrays and floats are traced; anything else is static.
        method: The outer method. None means `Adaptive()`.
        rtol: Stop once an undamped step would change both `x` and the objective by less than this
            share. It defaults to the square root of the precision. With 0, the solve goes on until
            rounding stops its progress.
        atol: Also stop once `stationarity` is at most this.
        max_steps: The most outer steps. None means the method's own limit, 1000 by default.
        key: A random key, for the choices that a method makes at random. None means a fixed one.
        history: Whether to record the course of the solve.

    Returns:
        The best point found and its status. Outside `jit` and `vmap` a failure also warns.
    """
    method = Adaptive() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be None or an instance of a method, like `Adaptive()`; got {method!r}."
        )
    max_steps = method._default_max_steps if max_steps is None else max_steps
    if rtol is not None:
        _check_limit("rtol", rtol, "iuf")
    _check_limit("atol", atol, "iuf")
    _check_limit("max_steps", max_steps, "iu")
    if history and isinstance(max_steps, jax.core.Tracer):
        raise ValueError(
            "`history=True` needs a `max_steps` that is not traced. Pass a Python int."
        )
    history_length = int(np.asarray(max_steps)) + 1 if history else None

    problem = Problem(c, x0, h, g, args=args)
    solution: Solution = run(problem, method, (rtol, atol, max_steps), _key(key), history_length)
    if not isinstance(solution.status, jax.core.Tracer) and (code := int(solution.status)):
        warnings.warn(f"{Status(code).name}: {Status(code).message}", SolveWarning, stacklevel=2)
    return solution


def _check_limit(name: str, value: Any, kinds: str) -> None:
    traced = isinstance(value, jax.core.Tracer)
    array = value if traced else np.asarray(value)
    if array.ndim or array.dtype.kind not in kinds:
        kind = "number" if "f" in kinds else "integer"
        raise TypeError(f"`{name}` must be one {kind}; got {value!r}.")
    if not traced and not array >= 0:
        raise ValueError(f"`{name}` must be at least 0; got {value}.")


def _key(key: Any) -> jax.Array | None:
    if key is None or jax.dtypes.issubdtype(getattr(key, "dtype", object), jax.dtypes.prng_key):
        return key
    if isinstance(key, numbers.Number) or getattr(key, "dtype", None) != np.uint32:
        raise TypeError(f"`key` must be a JAX random key, like `jax.random.key(0)`; got {key!r}.")
    return jax.random.wrap_key_data(key)
