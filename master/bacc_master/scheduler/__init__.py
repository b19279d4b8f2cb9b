"""Scheduling: which worker computes what, and when. docs/reference/scheduling.md has the rules.

The `Dispatcher` owns the workers' slots, admits work, and offers the free slots to each source of
tasks in turn. There are four sources: `SlicePolicy`, `SharePolicy`, `MergeQueue` and `Search`. A
source chooses what goes next, and its `Tries` say what is late and what is at fault. None of them
does any I/O or reads a clock: an `Engine` tells them what happened, and runs their tasks.
"""
