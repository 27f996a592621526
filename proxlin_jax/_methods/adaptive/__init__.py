"""The default method: Levenberg-Marquardt or Sℓ1QP steps on a scaled, damped model.

Start with `passes.update`, which calls the method's five parts in order:

- `acceptance` judges the last trial point, and sets the damping.
- `matrix_free` estimates the norms of the Jacobian's columns, if the Jacobian is not formed.
- `scaling` scales the unknowns.
- `termination` decides whether the solve ends.
- `step` solves the next subproblem.

A small smooth fit takes most of its steps in the `hot_loop`, which is built from the same parts.
"""
