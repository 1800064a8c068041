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
   draws and moves them. `quantiles.py` takes noise off the ends of intervals.

"Dense" refers to the D x D matrices. Unlike a filter, the sampler does not need a likelihood that
splits by interval, or a prior that is a Markov chain.

Shapes: J intervals, P coefficients in each, D unknowns, C scales, and K draws along the last axis.
"""
