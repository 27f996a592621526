"""Loading the package's own compiled programs from the disk, in place of compiling them again.

Only a program that holds none of the user's code qualifies. Its key then describes all that could
change it: the package's source, JAX, the processor, the options, and its arguments' types.
"""

import contextlib
import copyreg
import dataclasses
import functools
import os
import pickle
import platform
import sys
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from . import disk

_PACKAGE = __name__.partition(".")[0]
_VARIABLES = ("XLA_FLAGS", "PROXLIN_CPU_KERNEL")


class _UnknownError(Exception):
    """Something has behaviour that a key cannot describe, such as a user's class."""


def persistent(function: Callable[..., Any], jitted: Any, structure: Any) -> Any:
    """Return a version of `jitted` that uses the disk cache, or `jitted` if it does not qualify.

    Either one takes the leaves of `structure` as its arguments.
    """
    usable = _SOURCE and jax.default_backend() == "cpu" and jax.device_count() == 1
    if not usable or (folder := disk.folder()) is None or not _can_pickle_types():
        return jitted
    try:
        name = _describe((function, structure))
    except _UnknownError:
        return jitted
    ready: list[Any] = []

    def call(*leaves: Any) -> Any:
        if not ready:
            types = [(t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, leaves)]
            key = repr((name, types, _machine(), _options()))
            ready.append(_load(folder, key) or _compile(folder, key, jitted, leaves))
        return ready[0](*leaves)

    return call


@functools.cache
def _can_pickle_types() -> bool:
    """Tell whether an array's type equals its pickled copy, after mending that if possible.

    A saved program holds the types of its results. If they come back different, the results cannot
    be differentiated. On JAX 0.12.1 a type holds a singleton for its layout, which `pickle` copies
    unless it is told to save the singleton's name instead.
    """

    def survives(kind: Any) -> bool:
        return bool(pickle.loads(pickle.dumps(kind)) == kind)

    try:
        kind = jax.core.ShapedArray((), np.dtype(np.float32))
        if not survives(kind):
            layout = kind.layout  # type: ignore[attr-defined]
            names = vars(sys.modules[type(layout).__module__])
            name = next(name for name, value in names.items() if value is layout)
            copyreg.pickle(type(layout), lambda _: name)
        return survives(kind)
    except Exception:
        return False


def _describe(node: Any) -> Any:
    """Return nested tuples of plain values that determine `node`, given the package's source."""
    if node is None or type(node) in (bool, int, float, str):
        return node
    if type(node) in (tuple, list):
        return type(node).__name__, *map(_describe, node)
    if isinstance(node, np.dtype):
        return "dtype", str(node)
    if isinstance(node, jax.ShapeDtypeStruct):
        return "array", _describe((node.shape, node.dtype, node.weak_type))
    if isinstance(node, jax.tree_util.PyTreeDef):
        return "tree", _describe(node.node_data()), _describe(node.children())
    if any(node is container for container in (tuple, list, dict, type(None))):
        return "type", node.__name__
    if hasattr(node, "__qualname__"):
        module = getattr(node, "__module__", None) or ""
        if module.partition(".")[0] == _PACKAGE and "<" not in node.__qualname__:
            return module, node.__qualname__
    elif dataclasses.is_dataclass(node):
        return _describe((type(node), [getattr(node, f.name) for f in dataclasses.fields(node)]))
    raise _UnknownError


def _source() -> str | None:
    """Return a digest of the package's source, unless that was left out of the installation."""
    if not (__file__.endswith(".py") and os.path.isfile(__file__)):
        return None
    digest, root = sha256(), Path(__file__).parent.parent
    for path in sorted(root.rglob("*.py")):
        digest.update(repr(path.relative_to(root).parts).encode() + path.read_bytes())
    return digest.hexdigest()


# It is read on import, so that it describes the code that is running even after an upgrade.
_SOURCE = _source()


@functools.cache
def _machine() -> tuple[Any, ...]:
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        fixed = ("model", "flags", "Features", "CPU ")
        processor[1:] = [line for line in first if line.startswith(fixed)] or processor[1:]
    versions = sys.version, np.__version__, jax.__version__, jaxlib.__version__
    return _SOURCE, versions, processor


def _options() -> tuple[Any, ...]:
    return sorted(jax.config.values.items()), [os.environ.get(name) for name in _VARIABLES]


def _load(folder: Path, key: str) -> Any:
    if (content := disk.read(folder, key)) is None:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load  # noqa: PLC0415

        calls_library, serialized = pickle.loads(content)
        if calls_library:
            # JAX finds LAPACK's routines only when it first lowers a call to one.
            jax.jit(jnp.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
        return deserialize_and_load(*serialized)
    except Exception:
        return None


def _compile(folder: Path, key: str, jitted: Any, leaves: tuple[Any, ...]) -> Any:
    lowered = jitted.lower(*leaves)
    try:
        compiled = lowered.compile()
    except jax.errors.JaxRuntimeError:
        return jitted  # It retries with the newer emitters, or raises the same error.
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize  # noqa: PLC0415

        calls_library = "custom_call" in lowered.as_text()
        disk.write(folder, key, pickle.dumps((calls_library, serialize(compiled))))
    return compiled
