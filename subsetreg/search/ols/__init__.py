"""Exact least-squares search over single columns."""
