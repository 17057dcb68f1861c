"""R's random stream: the same seed gives the same numbers as in R."""
