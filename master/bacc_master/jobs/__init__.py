"""Running jobs on the workers."""
