"""The default method: prox-linear steps with every safeguard and speed-up."""
