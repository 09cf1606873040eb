"""Twists: for each source model, a way to draw paths that make a rare overflow common."""
