"""Sweeps and comparisons on one case, each written as CSV tables and an HTML report."""
