"""Candidates and constraints, and the search for the best subsets of them."""
