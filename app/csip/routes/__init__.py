"""A router for each group of resources: parse, call, answer."""
