"""Keeping compiled programs in files, so that a machine compiles each only once.

A file holds executable code. So the folder must be private to the user, and a file is loaded only
if its checksum, which covers its key too, is right. Any failure here costs only a compilation.
"""

import contextlib
import os
import sys
import tempfile
from hashlib import sha256
from pathlib import Path

import jax

_MOST_BYTES = 2**28
_SUFFIX = ".proxlin"


def folder() -> Path | None:
    """Return where the files belong, or None if there are to be none."""
    chosen = os.environ.get("PROXLIN_CACHE_DIR")
    # If the user has turned on JAX's own compilation cache, leave these programs to it.
    if chosen in ("", "0") or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return None
    try:
        return Path(chosen).expanduser() if chosen else _usual_folder() / "proxlin_jax"
    except RuntimeError:  # This user has no home.
        return None


def _usual_folder() -> Path:
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    if os.path.isabs(path := os.environ.get(variable, "")):
        return Path(path)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(path: Path) -> bool:
    """Tell whether only this user can write to `path`. On Windows that is assumed."""
    status = path.stat()
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _path(folder: Path, key: str) -> Path:
    return folder / (sha256(key.encode()).hexdigest() + _SUFFIX)


def _checksum(key: str, content: bytes) -> bytes:
    return sha256(key.encode() + content).digest()


def read(folder: Path, key: str) -> bytes | None:
    """Return what was written for this key, if it is whole and can be trusted."""
    path, size = _path(folder, key), sha256().digest_size
    try:
        if not (_is_private(folder) and _is_private(path)):
            return None
        data = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The files that were used last are kept longest.
    return data[size:] if data[:size] == _checksum(key, data[size:]) else None


def write(folder: Path, key: str, content: bytes) -> None:
    """Write a file atomically, and then delete the least recently used files if over the limit."""
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return
        descriptor, name = tempfile.mkstemp(_SUFFIX, dir=folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(name, _path(folder, key))
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    files = []
    for path in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    room = _MOST_BYTES
    for _, size, path in sorted(files, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)
