"""Shortcuts for a tight posterior, which take the moments of the draws in place of the draws."""
