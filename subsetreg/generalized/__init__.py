"""Front door: bestglm and its cross-validation, glmSubsets, glmSelect, dredge, step and glm."""
