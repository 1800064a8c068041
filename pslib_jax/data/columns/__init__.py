"""A table's columns, found by name and read as numbers or levels."""
