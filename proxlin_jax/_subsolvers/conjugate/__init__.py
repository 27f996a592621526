"""Conjugate gradients with proximal steps, for a model whose primal or dual is a quadratic program.

Each iteration adds `β` times the last direction to the current point, with Hestenes and Stiefel's
`β`, and takes a proximal gradient step from there. The line from the current point to the end of
that step is the new direction, along which the model is minimised. While the active bounds and
kinks stay the same, these are the iterates of conjugate gradients on that face. When they change,
the iteration goes on without a restart.
"""
