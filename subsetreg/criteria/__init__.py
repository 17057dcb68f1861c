"""Likelihoods and criteria: arrays in, numbers out."""
