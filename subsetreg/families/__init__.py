"""One definition of each distribution and link, for NumPy code and kernels alike."""
