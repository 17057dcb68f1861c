"""A bound for many weak effects, and the search that uses it."""
