"""What calls `fit` many times."""
