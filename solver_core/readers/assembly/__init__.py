"""From a `Circuit` to the `Network`: what is live, at what level, for whom, and the report."""
