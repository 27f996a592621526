"""How often a solve finds the right answer."""
