"""What the service does. Each function is handed its session and the time."""
