"""Outer methods, each a pure `init` and `step`."""
