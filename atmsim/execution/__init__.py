"""Getting work done and kept: workers, a cluster, and the store of findings."""
