"""Implicit differentiation of solutions."""
