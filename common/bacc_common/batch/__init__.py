"""Batches of arrays, lists and DataFrames: checking, counting, cutting and joining them."""
