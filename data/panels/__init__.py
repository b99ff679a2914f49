"""Panels of units and periods, and making one from receipts."""
