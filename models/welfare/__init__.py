"""Effects, and how each becomes a linear functional of a demand equation."""
