"""Sums of weights and moments over all subsets: exactly by a tree, or by sampling."""
