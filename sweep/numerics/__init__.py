"""Numerical routines that know nothing of epidemics."""
