"""From a scenario to its trajectories: choosing a method, running it, and judging each result."""
