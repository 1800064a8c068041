"""PSLiB: linear Bayes proposals, two filters and their combination."""
