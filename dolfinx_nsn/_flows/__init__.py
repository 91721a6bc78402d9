"""The public flows, and their runs: steps, retries, warnings and checkpoints."""
