"""The solvers that fit one model: arrays in, a FitResult out."""
