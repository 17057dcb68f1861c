"""The weight of all models, of which a search lists only the best."""
