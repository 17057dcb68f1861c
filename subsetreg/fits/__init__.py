"""What a refit returns."""
