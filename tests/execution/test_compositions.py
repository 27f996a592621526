"""Run seeded compositions of solves in subprocesses, with LLVM's optimiser on.

As a command, it prints a line for each seed from FIRST up to but not including STOP, and goes on
after an abort. With a log, it skips the seeds that are in it:

    python -m tests.execution.test_compositions FIRST STOP [--log FILE]
"""

import argparse
import faulthandler
import os
import subprocess
import sys
import time
import traceback
from pathlib import Path

import jax
import pytest

from proxlin_jax._execution.kernel import takes_the_mark
from tests.execution.compositions import compare, describe

# A solve stops within about 1e-8 of its answer, and the layers amplify that a little.
TOLERANCE = 1e-6
# Seeds of cheap solves, which between them have every layer, and both derivatives of the default.
SAMPLE = (2, 3, 11, 20, 25, 8, 16, 27, 38)
PATIENCE = 900  # Seconds, after which a composition is taken to hang.
WORKER = "import sys, tests.execution.test_compositions as t; t.work(map(int, sys.argv[1:]))"


def work(seeds):
    jax.config.update("jax_enable_x64", True)
    for seed in seeds:
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        start = time.process_time()
        try:
            kernels, difference = compare(seed)
            verdict = "ok" if difference <= TOLERANCE else "DIFFERS"
            outcome = f"{verdict} kernels={kernels} difference={difference:.0e}"
        except Exception:
            traceback.print_exc()
            outcome = "RAISES"
        print(f"{outcome} cpu={time.process_time() - start:.1f}s", flush=True)


def outcomes(seeds, worker=WORKER):
    """Yield a line for each seed, from one subprocess, and from a new one after it has died."""
    unset = ("XLA_FLAGS", "PROXLIN_CPU_KERNEL", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    options = {"cwd": Path(__file__).parents[2], "env": environment, "text": True}
    seeds = list(seeds)
    while seeds:
        command = [sys.executable, "-c", worker, *map(str, seeds)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
            try:
                while seeds and (outcome := process.stdout.readline().strip()):
                    yield f"{seeds[0]} {outcome}: {describe(seeds.pop(0))}"
                if seeds:
                    yield f"{seeds[0]} ABORTS code={process.wait()}: {describe(seeds.pop(0))}"
            finally:
                process.kill()


def passed(line):
    return line.split()[1] == "ok"


@pytest.mark.slow
def test_a_sample_of_compositions():
    lines = list(outcomes(SAMPLE))
    assert all(map(passed, lines)), "\n".join(lines)
    assert not (takes_the_mark() and any("kernels=0" in line for line in lines))


def test_a_dead_process_is_reported_and_the_run_goes_on():
    lines = outcomes([3, 4], "import sys; sys.exit(9) if sys.argv[1] == '3' else print('ok')")
    assert [line.split(":")[0] for line in lines] == ["3 ABORTS code=9", "4 ok"]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.execution.test_compositions")
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("stop", type=int, help="one more than the last seed")
    parser.add_argument("--log", type=Path, default=Path(os.devnull), help="a file to resume from")
    options = parser.parse_args()
    seeds = range(options.first, options.stop)
    with options.log.open("a+") as log:
        log.seek(0)
        lines = {int(line.split()[0]): line for line in log}
        for line in outcomes(seed for seed in seeds if seed not in lines):
            lines[int(line.split()[0])] = line
            print(line, flush=True)
            print(line, file=log, flush=True)
    failed = [seed for seed in seeds if not passed(lines[seed])]
    print(f"{len(seeds) - len(failed)} of {len(seeds)} agree on JAX {jax.__version__}.")
    sys.exit(f"Failed seeds: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
