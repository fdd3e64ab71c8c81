"""Model-output files for the forecast and scenario hubs of the hubverse."""
