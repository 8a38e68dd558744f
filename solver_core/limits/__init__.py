"""The network's limits as linear rows over the customers' flexible power."""
