"""bacc as a model server, beside Mosec. See docs/results/serving.md."""
