"""Exact jobs of any length, which a client sends as a series of parts."""
