"""Formulas for people: exact, factored, and checked against the numerical analyses."""
