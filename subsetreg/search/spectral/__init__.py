"""Exact and heuristic searches under the multivariate criteria."""
