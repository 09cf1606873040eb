"""Text that known programs write, each turned into columns with plain headings."""
