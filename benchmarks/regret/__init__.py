"""Regret of the batch strategies, of Optuna and of BoTorch, under one protocol."""
