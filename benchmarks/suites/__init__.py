"""Tuning on public benchmarks: constraints, two objectives and conditional spaces."""
