"""The Leeway service: API, jobs, storage and command line."""
