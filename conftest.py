import collections
import contextlib
import gc
import os
import re
import tempfile
from unittest import mock

import jax
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.problems.data import NoDataError
from proxlin_jax._runtime import persistent
from proxlin_jax._runtime.cache import LARGE, PASSES, PREFIX, SMALL

# Compiling takes most of the tests' time. `test_compositions` runs with XLA's defaults instead.
QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    # This pass takes up to a third of the time to compile a whole solve.
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
gc.set_threshold(50_000, 20, 100)  # Tracing makes millions of objects, and few cycles.
os.environ.setdefault("MPLBACKEND", "agg")
# Lowering is quicker without Python's tracebacks in the IR. Subprocesses need the same setting,
# because JAX's settings are part of the disk cache's keys.
frames = os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", int(frames))

# Every executable holds some megabytes, and memory maps, of which Linux allows a process 65,530.
MOST_EXECUTABLES = 800

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    """Give each run an empty disk cache, which its workers and subprocesses inherit."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="proxlin-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["PROXLIN_CACHE_DIR"] = folder.name


def pytest_collection_finish():
    gc.freeze()  # The modules live to the end, so the collector need not visit them.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Turn `slow(but=[...])` into marks by which `-m` can choose single cases."""
    for item in items:
        case = item.name.partition("[")[2]
        marks = item.iter_markers("slow")
        if all(any(part in case for part in mark.kwargs.get("but", ())) for mark in marks):
            item.add_marker("quick")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def empty_caches():
    """Hide the programs that other tests left in the package's memory, and keep none of its own."""
    with contextlib.ExitStack() as stack:
        for cache in (LARGE, PASSES, SMALL):
            stack.enter_context(mock.patch.object(cache, "_values", collections.OrderedDict()))
        yield


@pytest.fixture
def monkeypatch(monkeypatch, empty_caches):
    """Share no program with other tests: theirs would ignore a patch, and ours would outlive it."""
    monkeypatch.setenv("PROXLIN_CACHE_DIR", "0")
    return monkeypatch


@pytest.fixture
def compiled_by_xla():
    """A list that gains the name of each function that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def compilations(compiled_by_xla, empty_caches):
    """A list that gains the name of each function that is compiled, or loaded from the disk.

    So a program that another test has compiled cannot hide a compilation.
    """

    def load(folder, key, plain=persistent._load):
        if (program := plain(folder, key)) is not None:
            name = re.search(r"'proxlin_jax[\w.]*', '_*(\w+)'", key)[1]
            compiled_by_xla.append(f"jit({PREFIX}{name})")
        return program

    with mock.patch.object(persistent, "_load", load):
        yield compiled_by_xla


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except NoDataError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    yield
    if len(jax.devices()[0].client.live_executables()) > MOST_EXECUTABLES:
        jax.clear_caches()
