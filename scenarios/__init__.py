"""What to compute: expressions, models, scenarios, and the files they are read from."""
