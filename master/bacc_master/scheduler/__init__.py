"""Scheduling: which worker computes what, and when. docs/reference/scheduling.md has the rules.

The `Dispatcher` owns the workers' slots, and offers the free ones to each job's `Policy` in turn,
and to each `MergeQueue` of small requests. None of them does any I/O or reads a clock: an `Engine`
tells them what happened, and runs their tasks.
"""
