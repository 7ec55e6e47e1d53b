"""The formulas behind the distributions' methods."""
