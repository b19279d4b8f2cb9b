"""The registered workers, and the master's connections to them."""
