"""What a job computes: its options, its items, and how replies become its result."""
