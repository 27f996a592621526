"""All the code that depends on details of XLA or on JAX's internals."""
