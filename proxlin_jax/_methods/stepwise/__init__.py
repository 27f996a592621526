"""Solving outside `jit`, so that a new model does not compile the solver again.

A Python loop alternates between two compiled programs. The *model* evaluates `c` and its
derivatives at a point. A *pass* of the default method takes those arrays, and returns the next
point. A pass depends only on their shapes, so many models share it. The steps are the same as those
of the single compiled loop that runs under `jit`.
"""
