"""Generalised additive models with thin-plate smooths, giving the numbers of mgcv."""
