"""Training runs: their data, and their steps."""
