"""The rate of batch jobs beside that of rivals. See docs/results/performance.md."""
