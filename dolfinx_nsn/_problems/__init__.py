"""The stationary problems."""
