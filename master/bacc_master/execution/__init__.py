"""Running a client's request on the cluster: as a job of its own, or merged with others."""
