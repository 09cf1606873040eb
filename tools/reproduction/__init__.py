"""The experiments of five papers, through the public API alone. Run `tools/reproduce`."""
