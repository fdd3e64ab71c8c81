"""R0, equilibria, stability, bifurcations and sensitivity, from the equations alone."""
