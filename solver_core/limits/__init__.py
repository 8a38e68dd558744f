"""The network's limits as linear constraints over the customers' flexible power."""
