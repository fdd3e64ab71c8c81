"""Solving a system at many points with a verdict on each: the solver plan, its pilot, its cost and its verification."""
