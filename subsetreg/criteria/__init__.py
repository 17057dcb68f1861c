"""Information and multivariate criteria: arrays in, numbers out."""
