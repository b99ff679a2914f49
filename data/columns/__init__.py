"""What one column holds: names, numbers, dates, labels and missing values."""
