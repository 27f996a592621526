"""The primitive that holds a kernel until it is lowered, when its device is known.

Under `vmap` it only records the batch axis. When it is lowered, a CPU runs the members in turn, and
an accelerator runs them together.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._tracing.reductions import evaluate_with_merged_reductions

_Program = Callable[..., list[Any]]

_kernel = Primitive("proxlin_kernel")


class _Batch(NamedTuple):
    """One `vmap`: its size, and which inputs are mapped. The mapped axis is always the first."""

    size: Any
    mapped: tuple[bool, ...]


def bind_kernel(jaxpr: Any, *inputs: Any, marked: bool) -> list[Any]:
    """Evaluate a closed jaxpr that qualifies as a kernel."""
    x64 = jax.enable_x64.value
    return list(_kernel.bind(*inputs, jaxpr=jaxpr, x64=x64, marked=marked, batches=()))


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
    **_: Any,
) -> list[Any]:
    program: _Program = functools.partial(evaluate, jaxpr.jaxpr, jaxpr.consts)
    # Lowering may happen outside the `enable_x64` block in which the program was traced.
    with jax.enable_x64(x64):
        return functools.reduce(mapped, batches, program)(*inputs)


_ordinary = functools.partial(_run, jax.core.eval_jaxpr, _together)
_for_one_kernel = functools.partial(_run, evaluate_with_merged_reductions, _in_turn)


def _lower_for_cpu(context: Any, *inputs: Any, marked: bool, **params: Any) -> Any:
    switched_off = os.environ.get("PROXLIN_CPU_KERNEL") == "0"
    empty = any(aval.size == 0 for aval in context.avals_in)
    if switched_off or empty or not _is_for_one_device(context):
        return mlir.lower_fun(_ordinary)(context, *inputs, **params)
    lower = functools.partial(mlir.lower_fun(_for_one_kernel), **params)
    if not marked:
        return lower(context, *inputs)
    # Import it only now, because it uses internals that another version of JAX may lack.
    from .mark import marked_call  # noqa: PLC0415

    return marked_call(lower, context, inputs)


def _is_for_one_device(context: Any) -> bool:
    """Tell whether the program is sure to run on one device, or separately on each.

    Across devices the compiler may insert communication, which a kernel cannot hold. An exported
    program may be called on any number of devices.
    """
    try:
        module = context.module_context
        axes = module.axis_context
        if module.lowering_parameters.for_export:
            return False
        if hasattr(axes, "manual_axes"):
            return set(axes.mesh.axis_names) <= set(axes.manual_axes)
        return bool(axes.num_devices == 1)
    except AttributeError:  # This version of JAX describes the devices in another way.
        return False


def _output_types(*_: Any, jaxpr: Any, batches: tuple[_Batch, ...], **__: Any) -> list[Any]:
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
