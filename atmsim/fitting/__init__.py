"""From a trace to a source: one file for each method, and the evidence for a fit."""
