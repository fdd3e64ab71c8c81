"""Branches of equilibria and of cycles, and curves of bifurcations in a plane."""
