"""What designs are made from: feeders, their networks and customers, declarations and forecasts."""
