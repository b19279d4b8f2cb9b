"""What a job computes: its items, and how replies become its result. There is no I/O here."""
