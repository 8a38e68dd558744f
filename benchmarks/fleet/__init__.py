"""A fleet through a forecast refresh, and what it costs beside release 0.1.0 in the same run.

Each release runs as real processes, on a Postgres and a Redis of its own. A few streets are set up
and designed through the API, and copied in SQL wherever a cost depends only on how many there are.
Costs are processor time as Linux counts it, with Postgres's. docs/sizing.md has the figures.
"""
