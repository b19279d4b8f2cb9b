"""Who computes what, and when to stop. Each policy is a pure function of the progress."""
