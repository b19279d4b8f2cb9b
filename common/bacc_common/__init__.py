"""Code shared by the client, the master and the workers. Internal: use the `bacc` package."""

__version__ = "0.3.0"
