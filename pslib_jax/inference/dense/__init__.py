"""The dense sampler, which is the default: importance sampling from a fitted Gaussian.

The path is a linear function of D unknowns x, whose prior is Gaussian given some scales s (see
`model/blocks.py`). The sampler draws x and s together, in these steps:

1. `gaussian.py` replaces the likelihood by a Gaussian factor, the *stand-in*, and finds the mode
   of the scales. Each of its steps expands the expected log-likelihood (`expansion.py`). Where
   that is not linear in the hazards, it is averaged at a few points (`averaging.py`, `slopes.py`).
2. `proposal.py` turns that fit into a map from standard normal noise to x and s, which
   `transport.py` applies. The scales follow their posterior under the stand-in
   (`scale_posterior.py`), and a frailty gets longer tails (`widening.py`).
3. `draws.py` weighs each draw by prior times true likelihood over proposal. That makes the result
   exact as the draws grow in number, however rough steps 1 and 2 were. In a large study, a sample
   of the rows gives the true likelihood to a known accuracy (`subsampling.py`).
4. `smoother.py` summarises the weighted draws. If the weights are too uneven, it resamples the
   draws and moves them. `pulls.py` gives what takes the noise off the ends of intervals.

In a large model, `fine.py` takes the walks' fast components off step 1, and `indexed/` does the
same for thousands of strata or of groups with random effects.

`dense_smoother` takes these steps with the options that it is given: it visits every row, and moves
the draws only if asked. For `fit`, `analysis/sampling/dense_run.py` decides what a problem needs.
`bound.py` is no part of the sampler: it reuses step 1 for `gaussian_evidence`.

"Dense" refers to the D x D matrices. Unlike a filter, the sampler does not need a likelihood that
splits by interval, or a prior that is a Markov chain.

A *span* is a stretch of time that is known only to hold an event. A *frailty* is a group's unknown
factor on its hazards, and is integrated out. Its variance is one more unknown, which is held as a
*score*: the N(0, 1) quantile that has the same rank as the variance has in its prior.

Shapes: J intervals, P coefficients in each, D unknowns, C scales, and K draws along the last axis.
"""
