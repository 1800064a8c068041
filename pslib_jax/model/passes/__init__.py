"""Passes over the tiled rows, where nearly all of a fit's time is spent."""
