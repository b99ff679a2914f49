"""The one result type, with its record, tables, plots and files."""
