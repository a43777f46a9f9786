"""The benchmarks behind `bench/run.py`."""
