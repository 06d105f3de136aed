"""Functions from arrays to pictures."""
