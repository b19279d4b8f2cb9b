"""A client's calls to its masters."""
