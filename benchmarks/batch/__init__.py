"""Batch jobs: their rate beside that of rivals, and how their cost grows with their length."""
