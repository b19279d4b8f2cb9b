"""The scheme "auto": what it learns, what it chooses, and its jobs. See docs/auto.md."""
