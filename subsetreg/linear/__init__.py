"""Front door: lmSubsets, lmSelect, regsubsets and lm."""
