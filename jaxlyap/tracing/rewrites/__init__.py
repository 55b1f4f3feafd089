"""Other programs for the same values, which compile to faster code."""
