"""The master's side of datasets: writes to the database, and queries on the workers' shares.

The shares are a cache of the database. These terms recur:

- A *version* is the state of a dataset after its put or an edit. Its random *stamp* identifies it.
- A *layout* is one way of coding a dataset, made by a put or a reshard. A share belongs to one.
- A *slab* is a piece of an array that is small enough to be coded and sent at once.
"""
