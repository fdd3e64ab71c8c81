"""Throughput beside peers. `python -m benchmarks` measures everything and writes the pages of results."""
