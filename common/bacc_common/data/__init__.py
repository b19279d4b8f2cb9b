"""Arrays and plain values, and what makes them usable."""
