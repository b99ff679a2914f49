"""Numbers with labels, and the small values that a file can describe."""
