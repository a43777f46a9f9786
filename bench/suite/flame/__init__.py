"""Workloads on Flame. Each starts a cluster of its own, with the default durability."""
