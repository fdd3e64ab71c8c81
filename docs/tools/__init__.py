"""What makes the manual's pictures and its reference. `make docs` runs it."""
