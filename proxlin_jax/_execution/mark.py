"""The mark that makes JAX 0.10.2 emit a call as one CPU kernel. Later versions need none.

The mark is private to XLA, which does not check a call that someone else has marked, and aborts the
process on one that it cannot emit. Three rules prevent that.

1. Every parameter of the call is still read after XLA has optimised it. The emitter lists the
   buffers that the call's operations touch, and then looks up each parameter in that list. A
   parameter loses its readers if they are simplified away, if it is empty, or if its operand is a
   constant, which XLA then copies into the call. So the call returns its parameters, none is
   empty, and a barrier outside the call hides which are constant.
2. The call holds only what the emitter can write without a library: listed primitives, on small
   arrays of ordinary numbers, with no product of two matrices. `kernel.py` checks this.
3. It is compiled for one device, by the jaxlib on which these rules were tested. An exported
   program may meet any jaxlib and any number of devices. `kernel_primitive.py` checks this.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jaxlib.mlir import ir
from jaxlib.mlir.dialects import func as func_dialect
from jaxlib.mlir.dialects import stablehlo

_MARKS = {"xla_cpu_small_call": "true", "inlineable": "false"}


def marked_call(lower: Callable[..., Any], context: Any, inputs: Sequence[Any]) -> list[Any]:
    """Emit what `lower(context, *inputs)` emits, inside a marked call."""
    func: Any = func_dialect  # Its stubs describe other constructors than it has.
    module, types = context.module_context, [value.type for value in inputs]
    function = func.FuncOp("proxlin_kernel", (types, []), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        # An empty `const_lowering` makes the body emit its own constants, so that its only
        # parameters are the inputs.
        outputs = lower(context.replace(const_lowering={}), *block.arguments)
        results = [*outputs, *_barrier(list(block.arguments))]
        func.ReturnOp(results)
    signature = ir.FunctionType.get(types, [value.type for value in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    call = func.CallOp(function, _barrier(inputs))
    marks: Any = {name: ir.StringAttr.get(value) for name, value in _MARKS.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return list(call.results)[: len(context.avals_out)]


def _barrier(values: Sequence[Any]) -> list[Any]:
    """Pass values through a barrier, which stops constant folding and is removed before fusion."""
    return list(stablehlo.OptimizationBarrierOp(values).results) if values else []
