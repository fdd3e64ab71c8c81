"""Reproduction numbers: R0 for steady and periodic rates, Rt, those of strains, and thresholds."""
