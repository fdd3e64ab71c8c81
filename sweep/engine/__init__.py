"""Planning a sweep in blocks, and running the blocks on dask."""
