"""Meter readings, and judging them against what was in force when they were taken."""
