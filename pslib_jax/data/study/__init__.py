"""A whole study: its rows, its frozen schema and its partition of time."""
