"""Turning the proof's bounds into constraints, and designing again until the sets are proved."""
