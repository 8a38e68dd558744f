"""What the service does. Each function is handed its session and the time.

The data goes from `inputs` through `designing` to `envelopes`, and on to `cohorts` and
`compliance`. `health` reports on it all, and the modules beside them serve every step.
"""
