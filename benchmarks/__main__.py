"""Run the benchmarks, and write their tables, JSON and plots."""

import argparse
import importlib
import os
from pathlib import Path

import jax

from .problems.data import NoDataError
from .report import Report

_ANY_DTYPE = (
    "batch_speed",
    "batch_one_core",
    "batch_gpufit",
    "gpu_program",
    "batch_scaling",
    "gradient_speed",
    "photograph",
)
# These compare with answers that are known to more digits than float32 has.
_FLOAT64 = (
    "nist_speed",
    "repeated_calls",
    "fitting_speed",
    "fit_sizes",
    "phase_speed",
    "bundle_speed",
    "graph_speed",
    "pose_speed",
    "control_speed",
    "power_speed",
    "smoothing_scaling",
    "factorization_speed",
    "grey_box_counts",
    "nonsmooth_accuracy",
    "constrained",
    "complexity",
    "rough_starts",
    "cutest",
    "first_calls",
    "ablation",
)
_ON_REQUEST = (
    "fit_statistics",
    "outliers",
    "rewrites",
    "pair_accuracy",
    "cutest_tuning",
)


def _options() -> argparse.Namespace:
    usual = (*_ANY_DTYPE, *_FLOAT64)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: {usual}; also: {_ON_REQUEST}")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument("--size", type=float, default=1.0, help="a factor on the problems' sizes")
    parser.add_argument("--out", type=Path, default=Path("benchmark_results"), help="a folder")
    options = parser.parse_args()
    if unknown := set(options.names) - {*usual, *_ON_REQUEST}:
        parser.error(f"unknown benchmarks: {sorted(unknown)}")
    if not 0 < options.size < float("inf"):
        parser.error("--size must be positive")
    options.names = options.names or usual
    return options


def _configure(device: str, dtype: str) -> None:
    """Set up JAX here and, through the environment, in the processes that measure memory."""
    os.environ["JAX_ENABLE_X64"] = str(dtype == "float64")
    os.environ["PROXLIN_CACHE_DIR"] = "0"  # Compile times must not depend on earlier runs.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", dtype == "float64")
    if device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    if jax.default_backend() != device:
        raise SystemExit(
            "JAX finds no GPU here. On a machine with one, install the `cuda` extra. To measure "
            "this machine's processor, use --device cpu."
        )


def main() -> None:
    """Run each chosen benchmark."""
    options = _options()
    _configure(options.device, options.dtype)
    report = Report(options.out, options.size)
    for name in options.names:
        paths = Path(__file__).parent.glob(f"*/{name}.py")
        (group,) = {path.parent.name for path in paths} - {"problems"}
        module = importlib.import_module(f"{__package__}.{group}.{name}")
        report.begin(name, module.__doc__)
        try:
            if options.dtype == "float64" or name in _ANY_DTYPE:
                module.main(report)
            else:
                report.note("Skipped: it needs float64.")
        except NoDataError as error:
            report.note(f"Skipped: {error}.")
        report.save()
        jax.clear_caches()


if __name__ == "__main__":
    main()
