"""Datasets belong to the workers. The master learns of them, queries them and repairs them."""
