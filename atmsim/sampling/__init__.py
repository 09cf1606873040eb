"""Rare loss by importance sampling: short windows of tilted traffic, run through the real ports."""
