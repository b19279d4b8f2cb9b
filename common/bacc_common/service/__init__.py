"""What both services share: listening, limits, metrics, threads and health."""
