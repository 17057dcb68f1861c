"""Least squares among very many columns, from only those rows of the Gram matrix that it needs."""
