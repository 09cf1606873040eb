"""The simulation: SimPy processes that pass trains of cells to each other."""
