"""Pytree and floating-point tools that every layer shares."""
