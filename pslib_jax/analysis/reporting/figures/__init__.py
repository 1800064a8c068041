"""Figures. Each imports matplotlib only when it is drawn."""
