"""Results as users see them: DataFrames, JSON, CSV files and terminal tables."""
