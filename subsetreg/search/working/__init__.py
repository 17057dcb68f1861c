"""A local search of very many columns, for likelihoods, on a working set of a few."""
