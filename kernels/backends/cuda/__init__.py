"""CUDA, where each point is a thread."""
