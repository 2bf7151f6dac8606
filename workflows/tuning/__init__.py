"""Tuning on a cluster. Every trial's process imports this package, so it imports nothing."""
