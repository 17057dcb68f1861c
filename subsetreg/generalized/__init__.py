"""Front door: bestglm and its cross-validation, glmSubsets, glmSelect and step."""
