"""The convex design problem, its two engines, and the working set of rows."""
