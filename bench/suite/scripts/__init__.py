"""Whole programs, each run in a new interpreter."""
