"""The linearisation of `c`: Jacobian products, dense Jacobians and curvature."""
