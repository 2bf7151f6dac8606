"""A rehearsal of cluster faults. Run it from the root of the clone: python -m deploy.drill"""
