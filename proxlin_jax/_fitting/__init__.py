"""`curve_fit`, from its arguments to its statistics and its report."""
