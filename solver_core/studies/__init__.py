"""Sweeps and comparisons on one case, each written as CSV tables and an HTML report.

`run` hands a `workbench` to one of `coordination`, `uncertainty`, `fairness` and `compare`. That
designs `variants` of the case and returns `tables`, which its namesake in `pages` lays out.
`ascent` finds what AC power flow really reaches in any sets.
"""
