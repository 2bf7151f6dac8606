"""Norm-constrained QPs and sparse PCA as jobs."""
