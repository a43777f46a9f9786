"""Workloads on the other systems. They run in .venvs/bench, under `loopback-only`."""
