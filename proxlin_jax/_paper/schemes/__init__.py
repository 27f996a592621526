"""The first-order subsolvers of the paper, exactly as stated."""
