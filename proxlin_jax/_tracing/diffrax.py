"""Handling the run-time checks and derivative rules that Diffrax and Equinox add to a program.

At a trial point, an ODE may exhaust Diffrax's `max_steps`. The solve should then reject the step
instead of raising an exception, so that check is rewritten to give NaN. Neither library is
imported. A check that is not recognised here still raises, and a rule that is not recognised may
cause a new compilation on each call.
"""

import dataclasses
import functools
import inspect
import os
import re
from typing import Any

import jax
import jax.numpy as jnp

from .jaxprs import equations, hoist
from .primitives import interpret, opened, results_of

# Part of one message of the check that `throw=True` adds.
EXHAUSTED = "maximum number of solver steps"
# The files whose custom derivative rules follow from the traced body alone.
_LIBRARIES = re.compile(r"\W(equinox\Winternal\W.+|diffrax\W_\w+)\.py$")
# `filter_custom_vjp` also wraps users' rules. So a rule from its file, `_WRAPPERS`, is trusted only
# if the caller is in one of the files `_WRAPPED`.
_WRAPPERS = re.compile(r"\Wequinox\W_ad\.py$")
_WRAPPED = re.compile(
    r"\W(equinox\W(internal\W_loop\Wcheckpointed|_errors)|diffrax\W_adjoint|optimistix\W_ad)\.py$"
)
_JAX = os.path.dirname(jax.__file__) + os.sep
_RESULT_HOLDER = "equinox.internal._primitive", "Flatten"


def check_messages(callback: Any) -> tuple[str, ...] | None:
    """Return the messages that a callback of `equinox.error_if` can raise, or None for another."""
    function = getattr(callback, "callback_func", None)
    if not inspect.isfunction(function) or function.__module__ != "equinox._errors":
        return None
    messages = inspect.getclosurevars(function).nonlocals.get("msgs")
    return None if messages is None else (function.__name__, *map(str, messages))


def is_result_holder(value: Any) -> bool:
    """Tell whether a parameter is the box in which Equinox returns the structure of a result."""
    return (type(value).__module__, type(value).__name__) == _RESULT_HOLDER


def has_generic_rule(equation: Any) -> bool:
    """Tell whether a custom derivative is that of a loop, a check or an adjoint of these libraries.

    Such a rule follows from the traced body alone, so equal bodies have equal derivatives.
    """
    rule = equation.params.get("jvp_jaxpr_fun") or equation.params["bwd"]
    if not _WRAPPERS.search(source := rule.debug_info.func_filename or ""):
        return bool(_LIBRARIES.search(source))
    if equation.params["call_jaxpr"].jaxpr.debug_info.func_name == "_nondifferentiable":
        return True
    files = (frame.file_name for frame in getattr(equation.source_info.traceback, "frames", ()))
    callers = (file for file in files if not (_WRAPPERS.search(file) or file.startswith(_JAX)))
    return bool(_WRAPPED.search(next(callers, "")))


def may_give_up(node: Any) -> bool:
    """Tell whether a jaxpr, or a list of parameters, holds the check of `throw=True`."""
    callbacks = (e.params["callback"] for e in equations(node) if "callback" in e.params)
    return any(EXHAUSTED in text for one in callbacks for text in check_messages(one) or ())


def advice_on_failures(tree: Any) -> str:
    """Return advice for a solve that met NaN, if the cause may be a failed integration."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "program"))
    if not may_give_up([part.program.jaxpr for part in parts if hasattr(part, "program")]):
        return ""
    return (
        " Inside a solve, an integration that Diffrax cannot finish gives NaN, much as with "
        "`throw=False`. Call your function at the start to see Diffrax's own error."
    )


def with_failures_as_nan(function: Any, arguments: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """Return a `Traced` function in which a failed integration gives NaN, and its arguments."""
    program = function.program
    if not may_give_up(program.jaxpr):
        return function, arguments
    inputs = [*function.captured, *jax.tree.leaves(arguments)]
    new, captured = hoist(lambda inputs: interpret(program.jaxpr, inputs, _rule), inputs)
    return type(function)(dataclasses.replace(program, jaxpr=new.jaxpr), []), (captured, inputs)


def _rule(equation: Any, *operands: Any) -> list[Any]:
    if not may_give_up(list(equation.params.values())):
        return results_of(equation, *operands)
    if equation.params.get("name") == "branched_error_if_impl" and operands[-2].dtype == bool:
        *values, failed, reason = operands
        results = results_of(equation, *values, jnp.zeros_like(failed), reason)
        return [_spoilt(jnp.any(failed), result) for result in results]
    bodies = {key: _rewritten(v) for key, v in equation.params.items() if may_give_up(v)}
    return results_of(equation, *operands, **bodies)


def _spoilt(failed: jax.Array, result: Any) -> Any:
    is_float = jnp.issubdtype(jax.typeof(result).dtype, jnp.inexact)
    return jnp.where(failed, jnp.nan, result) if is_float else result


def _rewritten(body: Any) -> Any:
    if type(body) is tuple:
        return tuple(map(_rewritten, body))
    if not hasattr(body, "eqns"):
        return body
    jaxpr, constants = opened(body)
    evaluate = functools.partial(interpret, jaxpr, rule=_rule)
    new = jax.make_jaxpr(lambda *a: evaluate([*constants, *a]))(*(v.aval for v in jaxpr.invars))
    return new if hasattr(body, "consts") else new.jaxpr
