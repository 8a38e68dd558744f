"""Meter files, as they are exported. `files` is the way in, and loads numpy."""
