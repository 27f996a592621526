"""Keeping the guards from hiding an infinite derivative with respect to the data.

In `sqrt(D * x)` with the unknown `D` and the data `x = 0`, a guard sets the derivative to 0. That
is right for `D`, but the derivative in `x` is infinite. So when data are differentiated, the guards
are placed again, with those data treated as unknowns too. Each entry of the data whose derivative
is then not finite gets a derivative of NaN. No other entry is affected.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..._runtime.sharding import varying
from ..jaxprs import can_trace


def with_honest_data_derivatives(
    run: Callable[..., jax.Array], inputs: list[Any], position: int
) -> jax.Array:
    """Return `run({position}, *inputs)`, with NaN derivatives for the singular entries of data.

    The first argument of `run` is the set of the inputs to treat as unknowns.
    """
    y = run({position}, *inputs)
    traced = [k for k, array in enumerate(inputs) if isinstance(array, jax.core.Tracer)]
    if not any(k != position and jnp.issubdtype(inputs[k].dtype, jnp.inexact) for k in traced):
        return y
    fixed = {k: array for k, array in enumerate(inputs) if k not in traced}
    shape, dtype = y.shape, y.dtype

    @jax.custom_jvp
    def zero(values: dict[int, Any]) -> jax.Array:
        return varying(jnp.zeros(shape, dtype))

    def zero_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        values = fixed | jax.lax.stop_gradient(primals[0])
        moving = {
            k: tangent
            for k, tangent in tangents[0].items()
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def function(data: dict[int, Any]) -> jax.Array:
            return run({position, *moving}, *(data.get(k, values[k]) for k in sorted(values)))

        total = varying(jnp.zeros((), dtype))
        for k, singular in _singular_entries(function, {k: values[k] for k in moving}).items():
            marked = _nan_unless_zero(jnp.where(singular, moving[k], 0))
            total += jnp.sum(jnp.real(marked)).astype(dtype)
        return zero(*primals), _nan_unless_zero(jnp.broadcast_to(total, shape))

    zero.defjvp(zero_jvp, symbolic_zeros=True)
    z = zero({k: jax.lax.stop_gradient(inputs[k]) if k == position else inputs[k] for k in traced})
    # z is 0, so this equals y. Multiplying by 1 + z passes the NaN to mixed derivatives too.
    return y * (1 + z) - z


def _singular_entries(function: Callable[[Any], jax.Array], data: dict[int, Any]) -> dict[int, Any]:
    """Return the entries of the data in which the function's slope is not finite."""

    def pulled(data: dict[int, Any]) -> Any:
        y, pullback = jax.vjp(function, data)
        return {k: ~jnp.isfinite(slope) for k, slope in pullback(jnp.ones_like(y))[0].items()}

    def pushed(k: int) -> jax.Array:
        slope = jax.jvp(lambda a: function(data | {k: a}), (data[k],), (jnp.ones_like(data[k]),))[1]
        return ~jnp.all(jnp.isfinite(slope))

    # Without a reverse mode, mark a whole array as singular if any of its entries is.
    return dict(pulled(data)) if can_trace(pulled, data) else {k: pushed(k) for k in data}


def _nan_unless_zero(tangent: jax.Array) -> jax.Array:
    """Replace each nonzero entry by NaN. `custom_linear_solve` makes this its own transpose."""
    result: jax.Array = jax.lax.custom_linear_solve(
        lambda v: v, tangent, lambda _, v: jnp.where(v == 0, v, jnp.nan), symmetric=True
    )
    return result
