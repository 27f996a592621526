"""Single fits, and their statistics."""
