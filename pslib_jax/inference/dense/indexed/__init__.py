"""The dense sampler for many groups with a few unknowns each, as in `model/indexed_prior.py`.

Given the *joint* unknowns of the other columns, the groups are independent but for their sum of
zero. So nothing here is larger than linear in their number. The steps are those of the dense
sampler, whose code serves the joint unknowns:

1. `gaussian.py` fits the joint unknowns with the groups integrated out. Each of its steps sums the
   hazards by group (`sums.py`), finds each group's posterior (`conditional.py`), and moves the
   groups' scales (`scales.py`).
2. `proposal.py` turns that fit into a map from noise to the groups' unknowns.
3. `transport.py` draws the groups' scales, the joint unknowns, the shapes, and last the levels
   (`levels.py`), and weighs each draw against the true prior and likelihood.

The variance of the log-weights adds up over the groups. With thousands of them, each group's
proposal must be within a chi-square distance of about 1e-4 of its posterior. A Gaussian is that
close for a shape, which few events hardly inform, but not for a level.

Shapes: G groups of R components, J intervals, P joint columns, C scales of the groups, and K draws.
"""
