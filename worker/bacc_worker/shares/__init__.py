"""The data that a worker holds between tasks: shares of datasets and of training sets."""
