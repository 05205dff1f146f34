"""Each module is one benchmark, on servers of its own: `python -m benchmarks.NAME`."""
