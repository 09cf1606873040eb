"""Scenario files: their keys, and the network that they describe."""
