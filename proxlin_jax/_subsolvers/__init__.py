"""Subsolvers: each minimises the convex model and reports its own accuracy."""
