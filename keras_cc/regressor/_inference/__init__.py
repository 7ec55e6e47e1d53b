"""What follows from a fitted mean: errors, effects, new rows, and a check of independence."""
