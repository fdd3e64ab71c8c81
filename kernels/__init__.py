"""Compiled functions over plain arrays, generated from expressions."""
