"""Searching the sets with AC power flow, and tightening until nothing breaks."""
