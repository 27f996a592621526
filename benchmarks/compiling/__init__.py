"""The wait for a first answer, and the cost of a repeated call."""
