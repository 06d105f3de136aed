"""The distribution of strategies in noisy continuous games."""
