"""Sampled losses and bounds on random scenarios, against plain runs and exact solutions."""
