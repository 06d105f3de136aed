"""What makes the loop of a Lightning Trainer take time steps."""
