"""What follows from a path of coefficients: hazard, cumulative hazard and survival."""
