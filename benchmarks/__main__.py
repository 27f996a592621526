"""Run benchmarks by name, in float64."""

import argparse
import importlib
import os
import platform

import jax

from .problems.data import NoDataError

_USUAL = (
    "nist_speed",
    "phase_speed",
    "inner_speed",
    "gradient_speed",
    "nonsmooth_accuracy",
    "complexity",
)
_SLOW = ("pair_accuracy", "constrained")


def main() -> None:
    """Print each benchmark's tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: {_USUAL}; also: {_SLOW}")
    names = parser.parse_args().names or _USUAL
    if unknown := set(names) - {*_USUAL, *_SLOW}:
        parser.error(f"unknown benchmarks: {sorted(unknown)}")
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__}, {device}, {platform.machine()}, {os.cpu_count()} cores")
    for name in names:
        module = importlib.import_module(f"{__package__}.{name}")
        print(f"\n## {module.__doc__}")
        try:
            module.main()
        except NoDataError as error:
            print(f"Skipped: {error}.")
        jax.clear_caches()


if __name__ == "__main__":
    main()
