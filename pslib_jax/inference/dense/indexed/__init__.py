"""The dense sampler for many groups with a few unknowns each, as in `model/indexed_prior.py`.

A *group* here is a stratum, or a group with random effects. Those who share a frailty are called
"a frailty's group".

Given the *joint* unknowns of the other columns, the groups are independent, but for the strata's
sum of zero. So nothing here is larger than linear in their number. The steps are those of the dense
sampler, whose code serves the joint unknowns:

1. `gaussian.py` fits the joint unknowns with the groups integrated out. Each of its steps sums the
   hazards by group (`sums.py`, `counts.py`), finds each group's posterior (`conditional.py`),
   expands the likelihood (`expansion.py`), allows for how the groups depend on the joint unknowns
   (`dependence.py`) and moves the groups' scales (`scales.py`).
2. `proposal.py` turns that fit into a map from noise to the groups' unknowns, and `trial.py`
   corrects that map with a few draws.
3. `transport.py` draws the groups' scales, the joint unknowns (`stretches.py`), the shapes
   (`shapes/`), and last the levels (`levels.py`). It weighs each draw against the true prior and
   likelihood.

The variance of the log-weights adds up over the groups. With thousands of them, each group's
proposal must be within a chi-square distance of about 1e-4 of its posterior. No Gaussian is that
close for a level. A shape, which few events hardly inform, needs only to be bent.

Shapes: G groups of R components, U patterns, J periods, P joint columns, X entries of the path in a
period (see `sums.py`), C scales of the groups, and K draws.
"""
