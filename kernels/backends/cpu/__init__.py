"""The CPU, where the points of a tile are the lanes of vectors."""
