"""Times at which the equations change: events that are known ahead, and switches that only the solution knows."""
