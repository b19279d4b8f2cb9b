"""The database that holds the truth about datasets. It knows nothing of workers or queries."""
