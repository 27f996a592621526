"""The host's side of a grey box: calling the user's code, and checking and caching its results."""

import collections
import functools
import hashlib
import math
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.packing import Packed
from .differences import Differences

_MOST_BYTES = 2**27
_BYTES_PER_ENTRY = 300

# Unlike a `WeakSet`, a plain set can be copied while another thread adds to it.
_simulators: set[weakref.ref["Simulator"]] = set()


class Simulator:
    """A user's function and its derivatives. Each method takes the user's `args` first."""

    def __init__(
        self, function: Any, shape: Any, jacobian: Any, jvp: Any, vjp: Any, step: Any
    ) -> None:
        self._calls = {"function": function, "jacobian": jacobian, "jvp": jvp, "vjp": vjp}
        for name, call in self._calls.items():
            if not callable(call) and (call is not None or name == "function"):
                raise TypeError(f"GreyBox: `{name}` must be a function; got {call!r}.")
        if (jvp is None) != (vjp is None):
            raise ValueError("GreyBox: give both `jvp` and `vjp`, or give `jacobian`.")
        if step is not None and not np.all(np.asarray(step) > 0):
            raise ValueError(f"GreyBox: `step` must be positive; got {step}.")
        self.shape, self._step = np.broadcast_shapes(shape), step
        self.has_products = jacobian is None and jvp is not None
        self._memory: collections.OrderedDict[Any, np.ndarray] = collections.OrderedDict()
        self._bytes, self._lock = 0, threading.RLock()
        self._idle: dict[int, float] = {}
        self._is_running = False
        _simulators.add(weakref.ref(self, _simulators.discard))

    def forget(self) -> None:
        """Clear the cached results.

        Do nothing while the function is running, since the call may then come from a solve inside
        it.
        """
        if self._is_running:
            return
        with self._lock:
            self._memory.clear()
            self._idle.clear()
            self._bytes = 0

    def value(self, args: Packed, x: np.ndarray) -> np.ndarray:
        """Return the function's value."""
        return self._once("function", args, x, lambda: self._call("function", self.shape, args, x))

    def jacobian(
        self, args: Packed, x: np.ndarray, bounds: np.ndarray, is_residual: Any
    ) -> np.ndarray:
        """Return the Jacobian, from the user or from differences."""
        if self._calls["jacobian"] is None:
            return self._once(
                "jacobian", args, x, lambda: self._differences(args, x, bounds, bool(is_residual))
            )
        shape = math.prod(self.shape), x.size
        return self._once("jacobian", args, x, lambda: self._call("jacobian", shape, args, x))

    def jvp(self, args: Packed, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return `J v`."""
        return self._call("jvp", self.shape, args, x, v)

    def vjp(self, args: Packed, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return `Jᵀ w`."""
        return self._call("vjp", x.shape, args, x, w)

    def _call(self, name: str, shape: Any, args: Packed, *arrays: np.ndarray) -> np.ndarray:
        if not all(np.isfinite(array).all() for array in arrays):
            return np.full(shape, np.nan)
        # Copies, since a simulator may write to its input or reuse its output.
        with self._lock:
            self._is_running = True
            try:
                result = self._calls[name](*map(np.array, arrays), *args.unpack())
            finally:
                self._is_running = False
            result = np.array(result.toarray() if hasattr(result, "toarray") else result)
        turned = name == "jacobian" and result.ndim == 2 and result.shape == shape[::-1] != shape
        if result.size != math.prod(shape) or result.dtype.kind not in "iuf" or turned:
            raise ValueError(
                f"GreyBox: `{name}` must return real numbers of shape {shape}; got {result.dtype} "
                f"of shape {result.shape}."
            )
        return result.reshape(shape)

    def _once(self, name: str, args: Packed, x: np.ndarray, compute: Callable[[], Any]) -> Any:
        digest = hashlib.blake2b()
        for array in (x + 0.0, *args.numbers):  # Adding 0 turns -0 into 0.
            digest.update(repr((array.shape, array.dtype)).encode() + array.tobytes())
        key = name, digest.digest(), args.structure, args.rest
        with self._lock:
            if key not in self._memory:
                self._memory[key] = result = compute()
                self._bytes += result.nbytes + _BYTES_PER_ENTRY
            self._memory.move_to_end(key)
            while self._bytes > _MOST_BYTES and len(self._memory) > 4:
                self._bytes -= self._memory.popitem(last=False)[1].nbytes + _BYTES_PER_ENTRY
            return self._memory[key]

    def _differences(
        self, args: Packed, x: np.ndarray, bounds: np.ndarray, is_residual: bool
    ) -> np.ndarray:
        y = self.value(args, x).ravel()
        differences = Differences(functools.partial(self.value, args), x, y, *bounds)
        if self._step is not None:
            return differences.with_steps(self._step)
        return differences.jacobian(self._idle, is_residual=is_residual)


def forget_all() -> None:
    """Clear every simulator's cache, since the values that its function reads may have changed."""
    for reference in _simulators.copy():
        if (simulator := reference()) is not None:
            simulator.forget()
