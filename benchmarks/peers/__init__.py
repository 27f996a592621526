"""The other solvers that the benchmarks run."""
