"""Curves that follow from several fits together: competing causes, or transitions among states."""
