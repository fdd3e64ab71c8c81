"""Derivatives with respect to parameters, as a pass from one system to a larger one that any method can integrate."""
