"""Loss and blocking without a run: one file for each method, tried in the order of a table."""
