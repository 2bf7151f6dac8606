"""Tuning on public benchmarks, against Optuna, HEBO and CMA-ES."""
