"""Robust intervals, for sampling weights and for clusters.

The likelihood takes the rows as independent copies. Where they are not, its estimates still hold,
but its intervals do not. Two steps mend that, one before the sampler and one after:

1. `effective.py` scales the weights to the information that the rows hold, so that the cut points,
   the prior and the learned drifts do not take noise for signal.
2. `sandwich.py` replaces the posterior's draws with draws that have the sandwich covariance. It
   takes each cluster's score from `scores.py`, the estimates' response to it from `responses.py`,
   and a correction for few clusters from `clusters.py`.

`evidence.py` does the same for the Bayes factors of `time_variation`.

Shapes: n rows, J intervals, P joint columns, K draws, and M clusters or merged sets of them. Where
many strata are held by group, there are G of them with R components each.
"""
