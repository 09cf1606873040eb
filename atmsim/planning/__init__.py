"""What-if questions: the search for a value that meets a target, and sweeps over a grid."""
