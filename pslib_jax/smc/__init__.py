"""Weights, resampling and Gaussians, with no knowledge of survival. Private."""
