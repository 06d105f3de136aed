"""What makes a Lightning Trainer take time steps."""
