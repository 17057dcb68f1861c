"""Thin-plate smooths, and the choice of their penalties."""
