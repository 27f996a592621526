"""Telling the user that an integer wrapped around, at once or from the compiled program."""

import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .integers import Overflows

_OUTCOMES = Overflows(
    redone="Unlike plain JAX, the solve redoes the arithmetic with more range.",
    missed="Some of it cannot be redone, and wraps as in plain JAX, so the result may be wrong.",
    kept="What looks like a counter's rollover or a hash is left to wrap, as in plain JAX.",
)
_REMEDY = (
    "To avoid the overflow, cast the integers first, as in `k.astype(float)`. To keep it, mask the "
    "result, as in `(t - t[0]) & jnp.uint32(0xFFFFFFFF)`."
)


def warn_of(overflows: Overflows) -> jax.Array | None:
    """Warn if anything wrapped. If that is not known yet, return a token for `after_warning`."""
    flags = [False if flag is None else flag for flag in overflows]
    if any(isinstance(flag, jax.core.Tracer) for flag in flags):
        if _CAN_DEFER:
            return jnp.any(_warning.bind(jnp.stack(flags)))
        jax.debug.callback(_warn, jnp.stack(flags))
        return None
    _warn(flags)
    return None


def after_warning(token: jax.Array | None, tree: Any) -> Any:
    """Return `tree`, made to depend on the token, so that JAX does not drop the warning."""
    return tree if token is None else jax.tree.map(lambda a: jax.lax.select(token, a, a), tree)


def _warn(flags: Any) -> None:
    if outcomes := [text for text, flag in zip(_OUTCOMES, np.asarray(flags), strict=True) if flag]:
        frame: Any = sys._getframe()
        level, package = 1, Path(__file__).parents[1]
        while frame.f_back and package in Path(frame.f_code.co_filename).parents:
            frame, level = frame.f_back, level + 1
        opening = "Integer arithmetic in your function overflows its dtype and wraps around."
        warnings.warn(" ".join([opening, *outcomes, _REMEDY]), stacklevel=level)


def _now(flags: Any) -> Any:
    _warn(flags)
    return flags


def _lower(context: Any, flags: Any) -> Any:
    # A callback cannot be exported.
    options = getattr(context.module_context, "lowering_parameters", None)

    def warn(flags: jax.Array) -> jax.Array:
        if not getattr(options, "for_export", False):
            jax.lax.cond(jnp.any(flags), lambda: jax.debug.callback(_warn, flags), lambda: None)
        return flags

    return mlir.lower_fun(warn, multiple_results=False)(context, flags)


def _for_any_member(flags: Any, axes: Any) -> tuple[jax.Array, None]:
    return _warning.bind(jnp.any(flags[0], axes[0])), None


# This is a primitive so that it can have its own `vmap` rule. A plain `cond` around a callback
# would call the host for every member of a batch, whether or not anything had wrapped.
_warning = Primitive("proxlin_overflow_warning")
_warning.def_impl(_now)
_warning.def_abstract_eval(lambda flags: flags)
mlir.register_lowering(_warning, _lower)
# A later JAX may lack these internals. A plain callback then gives the same warning more slowly.
_CAN_DEFER = hasattr(batching, "primitive_batchers") and hasattr(mlir, "lower_fun")
if _CAN_DEFER:
    batching.primitive_batchers[_warning] = _for_any_member
