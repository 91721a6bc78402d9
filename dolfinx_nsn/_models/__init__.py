"""What is read from an energy and its constraints, and kept current."""
