"""The zarr store: its layout, its bytes, and what has been written."""
