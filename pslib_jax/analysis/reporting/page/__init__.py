"""The report: one HTML page for a fit."""
