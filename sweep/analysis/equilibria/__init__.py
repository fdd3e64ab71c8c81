"""Conserved totals, the disease-free and endemic states, and their stability."""
