"""Replacing the user's NumPy arrays in a jaxpr by copies.

Otherwise a jaxpr may share an array's memory, and change when the array does. Or it may keep alive
JAX's float32 conversion of the array, which JAX then reuses in every later trace, even after the
array has changed.
"""

import inspect
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.extend.linear_util import wrap_init


def detach(jaxpr: Any, constants: Any = ()) -> None:
    """Replace a jaxpr's literal arrays, and those in the list of its constants, by copies."""
    for atom in (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)):
        if isinstance(atom, Literal):
            atom.val = _copy(atom.val)
    if isinstance(constants, list):
        constants[:] = map(_copy, constants)


def forward_rule(equation: Any) -> tuple[Any, Any]:
    """Return the jaxpr and constants of a custom rule, which JAX traces once and then remembers."""
    parameters = equation.params
    zeros = [False] * (len(equation.invars) - parameters["num_consts"])
    rule = parameters.get("jvp_jaxpr_fun") or parameters["fwd_jaxpr_thunk"]
    jaxpr, constants, *_ = rule.call_wrapped(*zeros)
    return jaxpr, constants


def detach_pullback(equation: Any) -> None:
    """Make the backward rule of a `custom_vjp` read copies."""
    parameters = equation.params
    pullback = parameters["bwd"]
    if not jax.enable_x64.value and inspect.isfunction(pullback.f):
        parameters["bwd"] = wrap_init(_Pullback(pullback), debug_info=pullback.debug_info)


class _Pullback:
    """The backward rule of a `custom_vjp`, evaluated with copies of the arrays that it reads."""

    def __init__(self, rule: Any) -> None:
        self._rule = rule

    def __call__(self, *arguments: Any) -> Any:
        places = [k for k, argument in enumerate(arguments) if _is_array(argument)]
        found = []

        def arrays(*values: Any) -> list[Any]:
            merged = dict(enumerate(arguments)) | dict(zip(places, values, strict=True))
            found.append(jax.tree.flatten(self._rule.call_wrapped(*merged.values())))
            return list(filter(_is_array, found[0][0]))

        given = [arguments[k] for k in places]
        closed = jax.make_jaxpr(arrays)(*given)
        detach(closed.jaxpr, constants := list(closed.consts))
        values = iter(jax.core.eval_jaxpr(closed.jaxpr, constants, *given))
        results, structure = found[0]
        return jax.tree.unflatten(structure, (next(values) if _is_array(a) else a for a in results))


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray)


def _copy(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) else value
