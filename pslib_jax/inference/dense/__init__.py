"""One Gaussian over all unknowns, and whole-path weights: for any family and any prior blocks."""
