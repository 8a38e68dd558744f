"""What the service does. Each function is handed its session and the time.

`designing` turns `inputs` into publications, which `envelopes`, `cohorts` and `compliance` read
without importing it. `health` reports on it all, and the modules beside them serve every step.
"""
