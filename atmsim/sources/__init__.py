"""Source models: one file for each, with its parameters, its statistics and its kernel."""
