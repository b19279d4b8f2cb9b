"""What `bacc plan` tries and forecasts."""
