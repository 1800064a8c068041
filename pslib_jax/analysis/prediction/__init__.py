"""Curves, lifetimes and contrasts, all over one `log_hazard`."""
