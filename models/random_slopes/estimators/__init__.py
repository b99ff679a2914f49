"""The debiased ridge and its relatives."""
