"""Search engines and their driver: arrays in, positions out, counted from 0."""
