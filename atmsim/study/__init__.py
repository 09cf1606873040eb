"""Experiments: replications and their intervals."""
