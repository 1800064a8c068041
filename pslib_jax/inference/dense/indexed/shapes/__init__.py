"""Drawing a group's unknowns apart from its level: a stratum's shape over time (`over_time.py`), or
random slopes (`slopes.py`).

With the level integrated out they are nearly Gaussian. `bends.py` makes up for the rest, from their
true density at the fit (`density.py`).
"""
