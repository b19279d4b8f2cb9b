"""What the client, the master and the workers share. Internal: use the `bacc` package."""

__version__ = "0.2.0"
