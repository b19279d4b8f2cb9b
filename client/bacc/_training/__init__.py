"""The trainer, and the loop of `bacc train`."""
