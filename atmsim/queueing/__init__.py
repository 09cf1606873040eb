"""Queues without the simulator: exact solutions, bounds and trace-driven curves."""
