"""Newton's method from a good guess, and descent from any other."""
