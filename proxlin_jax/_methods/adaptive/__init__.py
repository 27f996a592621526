"""The default method: Levenberg-Marquardt or Sℓ1QP steps on a scaled, damped model.

`passes` puts the parts in order: `evaluation` of `c` at a trial point, its `acceptance`, the
`scaling` of the unknowns, `termination`, and the next `step`. A small smooth fit takes most of its
steps from the `normal_equations`, and `matrix_free` holds what a solve without a Jacobian needs.
"""
