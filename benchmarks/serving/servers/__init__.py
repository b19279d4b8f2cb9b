"""What runs in each server's own processes. A peer's module is a program."""
