"""Statistics of runs: replications, their intervals and tables, and reasons for care."""
