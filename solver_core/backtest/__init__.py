"""Replaying history: each day's limits from the days before it, scored by AC power flow.

`run` has the steps in order. Arrays have customers in the case's order, and a *limit* is at the
meter: (..., 2, customers) holds export, then import.
"""
