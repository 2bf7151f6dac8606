"""The commands `scale` and `spectral`: many matrices as jobs, or one in blocks."""
