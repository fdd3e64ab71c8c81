"""Searching and sampling the space of some free parameters, with each batch as one call of a kernel."""
