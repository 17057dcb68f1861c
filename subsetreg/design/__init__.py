"""Formulas, frames and matrices to one Design; names and numbers to positions."""
