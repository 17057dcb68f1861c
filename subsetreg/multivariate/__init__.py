"""Front door: eleaps, anneal, genetic, improve, the criteria and the Hmat functions."""
