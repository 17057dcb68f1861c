"""Front door: lmSubsets and lmSelect."""
