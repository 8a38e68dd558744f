"""An invented feeder, with its customers and their days, for `leeway demo`."""
