"""Likelihoods on the columns of a Design."""
