"""Large problems, matrix-free and sparse."""
