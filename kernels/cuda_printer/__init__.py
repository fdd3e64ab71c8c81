"""Source for CUDA, where each scenario is a thread."""
