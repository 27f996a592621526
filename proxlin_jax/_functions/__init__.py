"""Convex functions: values, proximal maps, and the structure that subsolvers use."""
