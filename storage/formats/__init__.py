"""One private module for each file format."""
