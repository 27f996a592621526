"""Finding the entries of a Jacobian that can be nonzero."""
