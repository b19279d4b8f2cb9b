"""A soak of merged requests, which needs no peer and no load generator."""
