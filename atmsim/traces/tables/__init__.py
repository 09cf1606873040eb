"""Traces that come as columns: text, spreadsheets, arrays and data frames."""
