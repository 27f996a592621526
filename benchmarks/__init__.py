"""Speed and accuracy of proxlin_jax beside its peers."""
