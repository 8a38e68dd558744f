"""Between the terms of CSIP-AUS and those of the service: pure functions, handed the time."""
