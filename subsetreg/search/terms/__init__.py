"""Exact search over whole terms, for least squares and generalised linear models."""
