"""Tracing a function on every call, to get its current operations and the arrays it reads.

`jax.jit` looks a function up by its identity, so it misses a changed global and recompiles for each
new lambda. Tracing afresh has neither fault, and costs under a millisecond for a small model.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from .._core import routing
from .._runtime.sharding import varies, varying
from .fingerprint import Fingerprint, fingerprint
from .primitives import interpret, is_ref, opened, results_of
from .snapshots import detach


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr and the structure of its results. Programs that compute the same are equal."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    structure: Any
    fingerprint: Fingerprint


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function, as a pytree whose leaves are the arrays that it captured."""

    program: Program = dataclasses.field(metadata={"static": True})
    captured: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        """Evaluate it, on arguments with the types that it was traced for."""
        jaxpr, inputs = self.program.jaxpr, jax.tree.leaves(arguments)
        # On JAX 0.12 the captured arrays are among a jaxpr's arguments, and come first.
        pairs = zip(reversed(inputs), reversed(jaxpr.invars), strict=False)
        if any(varies(array) and not variable.aval.mat.varying for array, variable in pairs):
            leaves = _on_each_device(jaxpr, [*self.captured, *inputs])
        else:
            leaves = jax.core.eval_jaxpr(jaxpr, self.captured, *inputs)
        return jax.tree.unflatten(self.program.structure, leaves)


def _on_each_device(jaxpr: Any, inputs: list[Any]) -> list[Any]:
    """Evaluate a jaxpr inside `shard_map` that was traced outside, casting operands to varying."""

    def rule(equation: Any, *operands: Any) -> list[Any]:
        if equation.primitive.name == "jit":
            body, constants = opened(equation.params["jaxpr"])
            return interpret(body, [*constants, *operands], rule)
        # The equation's own context has no mesh, so replace it with the current context.
        return results_of(equation.replace(ctx=type(equation.ctx)()), *varying(operands))

    return interpret(jaxpr, inputs, rule)


def is_traced_function(node: Any) -> bool:
    """Tell whether `node` is a `Traced`, for use as `is_leaf`."""
    return isinstance(node, Traced)


def trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    """Call `function` once, on pytrees of tracers like these arrays or types."""
    leaves, inputs = jax.tree.flatten(arguments)
    outputs = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*jax.tree.unflatten(inputs, leaves)))
        outputs.append(structure)
        return results

    flat.__name__ = getattr(function, "__name__", "function")
    jaxpr, captured = _tracer()(flat, leaves)
    detach(jaxpr)
    # A plain NumPy view drops the reference to JAX's cached conversion of the array. See
    # `snapshots.py` for why that matters.
    captured = [np.asarray(a) if isinstance(a, np.ndarray) else a for a in captured]
    traced = Traced(Program(jaxpr, outputs.pop(), fingerprint(jaxpr)), captured)
    if any(is_ref(v.aval) for v in (*jaxpr.constvars, *jaxpr.invars)[: len(captured)]):
        return trace(_with_refs_read(traced), *arguments)
    tables = _tables(captured)
    return trace(functools.partial(_from_tables, traced, tables), *arguments) if tables else traced


def _by_make_jaxpr(function: Callable[..., Any], leaves: list[Any]) -> tuple[Any, list[Any]]:
    closed = jax.make_jaxpr(function)(*leaves)
    return closed.jaxpr, closed.consts


def _by_partial_eval(function: Callable[..., Any], leaves: list[Any]) -> tuple[Any, list[Any]]:
    about = jax.extend.core.DebugInfo("a solve", function.__name__, None, None)
    types = [a if isinstance(a, jax.core.ShapedArray) else jax.typeof(a) for a in leaves]
    wrapped = jax.extend.linear_util.wrap_init(function, debug_info=about)
    jaxpr, _, captured = jax.interpreters.partial_eval.trace_to_jaxpr_dynamic(wrapped, types)
    return jaxpr, captured


@functools.cache
def _tracer() -> Callable[..., tuple[Any, list[Any]]]:
    """Return the fastest way to trace that works on this version of JAX.

    The internal function behind `make_jaxpr` takes half the time, so use it if it passes a test.
    """
    x, scale = np.ones(2, np.float32), np.ones(2, np.float32)
    try:
        jaxpr, (captured,) = _by_partial_eval(lambda x: [jax.lax.mul(x, scale)], [x])
        jax.eval_shape(lambda x: jax.core.eval_jaxpr(jaxpr, [captured], x), x)
    except Exception:
        return _by_make_jaxpr
    return _by_partial_eval


def _with_refs_read(traced: Traced) -> Callable[..., Any]:
    """Return the function with each read of a captured `jax.Ref` replaced by its current value."""
    jaxpr, read = traced.program.jaxpr, {}
    captured = zip((*jaxpr.constvars, *jaxpr.invars), traced.captured, strict=False)
    refs = {variable: array for variable, array in captured if is_ref(variable.aval)}
    for equation in jaxpr.eqns:
        if any(is_ref(atom.aval) and atom in refs for atom in equation.invars):
            ref, *indices = equation.invars
            if equation.primitive.name != "get" or not all(hasattr(k, "val") for k in indices):
                raise TypeError(
                    "A solve evaluates the function many times, so it cannot write to a `jax.Ref` "
                    "that it captured. It may read one, as `ref[...]`, outside any loop or `jit`."
                )
            read[id(equation)] = results_of(equation, refs[ref], *(k.val for k in indices))

    def rule(equation: Any, *operands: Any) -> list[Any]:
        return read.get(id(equation)) or results_of(equation, *operands)

    def function(*arguments: Any) -> Any:
        leaves = interpret(jaxpr, [*traced.captured, *jax.tree.leaves(arguments)], rule)
        return jax.tree.unflatten(traced.program.structure, leaves)

    return function


def _tables(captured: list[Any]) -> list[list[int]]:
    """Return the indices of each large group of small captured arrays with one shape and dtype.

    A Python loop over the rows of a NumPy array captures such a group, which `_from_tables` stacks
    into one array. Rerolling can then join the rows. It cannot join separate inputs, since only
    some of them might be differentiated.
    """
    places = collections.defaultdict(list)
    for k, array in enumerate(captured):
        inexact = isinstance(array, np.ndarray) and array.dtype.kind in "fc"
        if inexact and array.size < routing.STACKED_ENTRIES:
            places[array.shape, array.dtype].append(k)
    return [rows for rows in places.values() if len(rows) >= routing.FEWEST_STACKED]


def _from_tables(traced: Traced, tables: list[list[int]], *arguments: Any) -> Any:
    captured = list(traced.captured)
    for rows in tables:
        table = jnp.asarray(np.stack([captured[k] for k in rows]))
        for position, k in enumerate(rows):
            captured[k] = jax.lax.index_in_dim(table, position, keepdims=False)
    return Traced(traced.program, captured)(*arguments)
