"""Caches, devices, JAX's settings, and control flow that stays cheap under `vmap`."""
