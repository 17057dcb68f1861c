"""Local search: good subsets at once, with no proof."""
