"""The HTTP face of the service. It never solves and never opens a model."""
