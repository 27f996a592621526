"""The primitive that holds a kernel until it is lowered, when its device is known.

Under `vmap` it only records the batch axis. When it is lowered, a CPU runs the members in turn, and
an accelerator runs them together. `kernel.py` states the rules that the lowering must follow, and
imports this module only on the version of JAX that takes the mark.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func as func_dialect
from jaxlib.mlir.dialects import stablehlo

from .._tracing.xla_rewrites import evaluate_tuned

_Program = Callable[..., list[Any]]

_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}
_kernel = Primitive("proxlin_kernel")


class _Batch(NamedTuple):
    """One `vmap`: its size, and which inputs are mapped. The mapped axis is always the first."""

    size: Any
    mapped: tuple[bool, ...]


def bind_kernel(jaxpr: Any, *inputs: Any) -> list[Any]:
    """Evaluate a closed jaxpr that qualifies as a kernel."""
    return list(_kernel.bind(*inputs, jaxpr=jaxpr, x64=jax.enable_x64.value, batches=()))


def _in_turn(program: _Program, batch: _Batch) -> _Program:
    def looped(*inputs: Any) -> list[Any]:
        own = {k: array for k, array in enumerate(inputs) if batch.mapped[k]}
        outputs: list[Any] = jax.lax.map(
            lambda own: program(*(own.get(k, array) for k, array in enumerate(inputs))), own
        )
        return outputs

    return looped


def _together(program: _Program, batch: _Batch) -> _Program:
    return jax.vmap(program, [0 if mapped else None for mapped in batch.mapped])


def _run(
    evaluate: _Program,
    mapped: Callable[[_Program, _Batch], _Program],
    *inputs: Any,
    jaxpr: Any,
    x64: bool,
    batches: tuple[_Batch, ...],
) -> list[Any]:
    program: _Program = functools.partial(evaluate, jaxpr.jaxpr, jaxpr.consts)
    # Lowering may happen outside the `enable_x64` block in which the program was traced.
    with jax.enable_x64(x64):
        return functools.reduce(mapped, batches, program)(*inputs)


_ordinary = functools.partial(_run, jax.core.eval_jaxpr, _together)
_tuned = functools.partial(_run, evaluate_tuned, _in_turn)


def _lower_for_cpu(context: Any, *inputs: Any, **params: Any) -> Any:
    # Across devices the compiler may insert communication, which a kernel cannot hold.
    axes = context.module_context.axis_context
    alone = getattr(axes, "num_devices", None) == 1 or (
        hasattr(axes, "manual_axes") and set(axes.mesh.axis_names) <= set(axes.manual_axes)
    )
    if (
        os.environ.get("PROXLIN_CPU_KERNEL") == "0"
        or context.module_context.lowering_parameters.for_export
        or not alone
        or any(aval.size == 0 for aval in context.avals_in)
    ):
        return mlir.lower_fun(_ordinary)(context, *inputs, **params)
    # An empty `const_lowering` makes the body emit its own constants, so that its only parameters
    # are the inputs.
    body = functools.partial(mlir.lower_fun(_tuned), context.replace(const_lowering={}), **params)
    return _marked_call(context.module_context, body, inputs)[: len(context.avals_out)]


def _marked_call(module: Any, body: Callable[..., Any], inputs: Sequence[Any]) -> list[Any]:
    """Emit `body` as a marked call that returns its results and then its parameters."""
    func: Any = func_dialect  # Its stubs describe other constructors than it has.
    types = [value.type for value in inputs]
    function = func.FuncOp("proxlin_kernel", (types, []), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        results = [*body(*block.arguments), *_barrier(list(block.arguments))]
        func.ReturnOp(results)
    signature = ir.FunctionType.get(types, [value.type for value in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    call = func.CallOp(function, _barrier(inputs))
    marks: Any = {name: ir.StringAttr.get(value) for name, value in _MARKS.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return list(call.results)


def _barrier(values: Sequence[Any]) -> list[Any]:
    """Pass values through a barrier, which stops constant folding and is removed before fusion."""
    return list(stablehlo.OptimizationBarrierOp(values).results) if values else []


def _output_types(*_: Any, jaxpr: Any, x64: bool, batches: tuple[_Batch, ...]) -> list[Any]:
    sizes = tuple(batch.size for batch in reversed(batches))
    return [jax.core.ShapedArray(sizes + a.shape, a.dtype, a.weak_type) for a in jaxpr.out_avals]


def _note_batch(inputs: Any, axes: Any, *, batches: tuple[_Batch, ...], **params: Any) -> Any:
    mapped = tuple(axis is not None for axis in axes)
    inputs = [a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(inputs, axes, strict=True)]
    batch = _Batch(inputs[mapped.index(True)].shape[0], mapped)
    outputs = _kernel.bind(*inputs, batches=(*batches, batch), **params)
    return outputs, [0] * len(outputs)


def _no_derivative(primals: Any, _: Any, **params: Any) -> Any:
    outputs = _kernel.bind(*primals, **params)
    return outputs, [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]


_kernel.multiple_results = True
_kernel.def_impl(_ordinary)
_kernel.def_abstract_eval(_output_types)
mlir.register_lowering(_kernel, mlir.lower_fun(_ordinary))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernel] = _note_batch
ad.primitive_jvps[_kernel] = _no_derivative
