"""The natural-gradient step and its control."""
