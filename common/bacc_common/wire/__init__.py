"""The wire format: tensors, options and results as messages, and streams of their frames."""
