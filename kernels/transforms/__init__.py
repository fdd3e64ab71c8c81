"""Passes over statements. Each changes where or how often a value is computed, and never its bits."""
