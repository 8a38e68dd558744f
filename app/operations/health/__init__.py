"""How the service is doing: its queue, its processes, and each feeder's coverage and alerts."""
