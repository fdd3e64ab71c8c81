"""Source for the CPU, where the scenarios are the lanes of vectors."""
