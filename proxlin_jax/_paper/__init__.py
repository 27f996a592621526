"""The outer methods of the paper, exactly as stated."""
