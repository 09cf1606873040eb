"""Measured traffic: reading it, writing it and its statistics."""
