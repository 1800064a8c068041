"""Reading, checking and encoding tables, in NumPy and pandas. Private."""
