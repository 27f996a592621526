"""Functions that JAX cannot trace (Example 3.5)."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from .._core.packing import Packed
from .._core.records import Record
from .._core.trees import as_inexact, broadcast
from .._execution.host import call_host
from .._runtime.cache import PREFIX, Cache
from .._tracing.jaxprs import equations
from .simulator import Simulator


class GreyBox(Record):
    """NumPy code or a simulator, `function(x, *args)`, as a function that a solve can use.

    >>> import numpy as np
    >>> import proxlin_jax as pl
    >>> c = pl.GreyBox(lambda x: np.exp(x) - np.array([2.0, 5.0]), shape=2)
    >>> print(np.exp(pl.solve(c, np.zeros(2), pl.L1Norm()).x).round(3))
    [2. 5.]

    It runs on the host. A solve caches its results and never evaluates it twice at one point, so it
    must be deterministic during the solve. It has only first derivatives, and only in `x`, so a
    solution that involves it cannot be differentiated.

    Args:
        function: Maps a real array `x` and `args` to a real array.
        shape: The shape of that result.
        jacobian: `jacobian(x, *args)`, with one row for each entry of the result.
        jvp: `jvp(x, v, *args)`, the Jacobian times `v`.
        vjp: `vjp(x, w, *args)`, its transpose times `w`. With both products, a large solve forms no
            Jacobian. With no derivative at all, it takes forward differences, which stay inside a
            `Box` that is the solve's `g` or `bounds`.
        step: The differences' step for each unknown. None chooses it from the size of `x`, and
            lengthens it while rounding hides its effect.
    """

    _static = ("_simulator", "_is_residual")

    def __init__(
        self,
        function: Callable[..., Any],
        shape: int | tuple[int, ...],
        *,
        jacobian: Callable[..., Any] | None = None,
        jvp: Callable[..., Any] | None = None,
        vjp: Callable[..., Any] | None = None,
        step: ArrayLike | None = None,
    ) -> None:
        self._simulator = Simulator(function, shape, jacobian, jvp, vjp, step)
        self._bounds: Any = (-jnp.inf, jnp.inf)
        self._is_residual = False

    def __call__(self, x: ArrayLike, *args: Any) -> jax.Array:
        """Evaluate the function, under any transformation."""
        x = as_inexact(x)
        if not isinstance(x, jax.Array) or jnp.iscomplexobj(x):
            raise TypeError(
                "A `GreyBox` takes one real array as `x`. Pack other unknowns inside `c`, as in "
                "`lambda x: box(jnp.stack([x['a'], x['b']]))`."
            )
        bounds = jnp.stack([broadcast(bound, x, "bounds") for bound in self._bounds])
        self._simulator.forget()
        context = bounds, jnp.asarray(self._is_residual)
        return _grey_box(Packed.of(self._simulator), x, context, Packed.of(args))

    def _for_solve(self, lower: Any, upper: Any, *, is_residual: bool) -> Self:
        """Return a copy whose finite differences stay within these bounds.

        `is_residual` says that the solve aims to make the result zero.
        """
        confined = copy.copy(self)
        confined._bounds, confined._is_residual = (lower, upper), is_residual
        return confined


def _on_host(method: Callable[..., Any], like: Any, args: Packed, *arrays: jax.Array) -> jax.Array:
    count, structure, rest = len(arrays), args.structure, args.rest

    def call(*values: Any) -> Any:
        copies = list(map(np.array, values))  # The simulator may keep them.
        return method(Packed(copies[count:], structure, rest), *copies[:count])

    return call_host(call, like, *arrays, *args.numbers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(simulator: Simulator, x: jax.Array, context: Any, args: Packed) -> jax.Array:
    return _on_host(simulator.value, jax.ShapeDtypeStruct(simulator.shape, x.dtype), args, x)


def _value_jvp(simulator: Simulator, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (x, context, args), y = primals, _value(simulator, *primals)
    moving = [not isinstance(t, SymbolicZero) for t in (tangents[0], *tangents[2].numbers)]
    if any(moving[1:]):
        _refuse()
    if not moving[0]:
        return y, jnp.zeros_like(y)
    x, dx = _last_derivative(x), tangents[0].ravel()
    if not simulator.has_products:
        like = jax.ShapeDtypeStruct((y.size, x.size), x.dtype)
        return y, (_on_host(simulator.jacobian, like, args, x, *context) @ dx).reshape(y.shape)

    def product(method: Callable[..., Any], source: jax.Array, target: jax.Array) -> Any:
        def apply(_: Any, v: jax.Array) -> jax.Array:
            image = _on_host(method, target, args, x, v[: source.size].reshape(source.shape))
            return jnp.pad(image.ravel(), (0, v.size - target.size))

        return apply

    # `custom_linear_solve` is the only public way to give a linear map a transpose that also works
    # under `vmap`. It needs a square map, hence the padding. It calls its first argument only for
    # second derivatives, which are refused, so the identity will do.
    push, pull = product(simulator.jvp, x, y), product(simulator.vjp, y, x)
    padded = jnp.pad(dx, (0, max(0, y.size - x.size)))
    dy = jax.lax.custom_linear_solve(lambda v: v, padded, push, pull)
    return y, dy[: y.size].reshape(y.shape)


_value.defjvp(_value_jvp, symbolic_zeros=True)


# The same grey box gives the same program, so that a second solve is not compiled again.
@Cache(16)
def _grey_box(simulator: Packed, *arguments: Any) -> jax.Array:
    return _value(simulator.unpack(), *arguments)


def calls_grey_box(jaxpr: Any) -> bool:
    """Tell whether a traced program uses a `GreyBox`."""
    return any(equation.params.get("name") == f"{PREFIX}grey_box" for equation in equations(jaxpr))


@jax.custom_jvp
def _last_derivative(x: jax.Array) -> jax.Array:
    return x


@_last_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "A `GreyBox` has only first derivatives in `x`, so a solve that uses it cannot be "
        "differentiated. Write `c` with `jax.numpy`, or take differences of whole solves."
    )
