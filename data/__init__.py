"""Panels, receipts, formulas, example data and errors."""
