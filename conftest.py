import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.problems.data import NoDataError

# Compiling takes most of the tests' time. `test_compositions` runs with XLA's defaults instead.
QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
gc.set_threshold(50_000, 20, 100)  # Tracing makes millions of objects, and few cycles.
os.environ["PROXLIN_CACHE_DIR"] = "0"  # A test that wants the disk cache names its own folder.
os.environ.setdefault("MPLBACKEND", "agg")

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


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
def compilations():
    """A list that gains the name of each function that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except NoDataError as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Every executable holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
