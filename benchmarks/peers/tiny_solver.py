"""Ceres's TinySolver, through `tiny_solver.cc`, which is compiled when it is first needed."""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_EIGEN = ("/usr/include/eigen3", "/usr/local/include/eigen3", "/opt/homebrew/include/eigen3")
_FLAGS = ("-std=c++17", "-O3", "-march=native", "-DNDEBUG", "-shared", "-fPIC")

ABSENT = "TinySolver is skipped: it needs a C++ compiler and Ceres's headers (libceres-dev)."


@functools.cache
def library() -> ctypes.CDLL | None:
    """Compile and load the driver. Return None if there is no compiler, or no Ceres."""
    if (compiler := shutil.which(os.environ.get("CXX", "c++"))) is None:
        return None
    command = [compiler, *_FLAGS, *(f"-I{folder}" for folder in _EIGEN)]
    source = Path(__file__).with_suffix(".cc")
    if subprocess.run([*command, "-M", source], capture_output=True, check=False).returncode:
        return None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "tiny_solver.so"
        subprocess.run([*command, source, "-o", path], check=True)
        return ctypes.CDLL(str(path))


def fit(
    model: str, grid: np.ndarray, ys: np.ndarray, starts: np.ndarray, tolerance: float
) -> np.ndarray:
    """Fit each row of `ys`, on one core, until the sum of squares changes by less than this."""
    dtype = np.float32 if model == "spot" else np.float64
    arrays = np.ascontiguousarray(grid, dtype), np.ascontiguousarray(ys, dtype)
    xs = np.array(starts, dtype, order="C")
    pointers = (array.ctypes.data_as(ctypes.c_void_p) for array in (*arrays, xs))
    getattr(library(), model)(len(ys), *pointers, ctypes.c_double(tolerance))
    return xs
