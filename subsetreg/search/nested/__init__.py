"""An exact search in Python, for any model whose deviance never falls when a term goes."""
