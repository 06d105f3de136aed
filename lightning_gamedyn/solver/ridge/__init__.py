"""The default field, one layer of ridge features: where they are placed, and their metric."""
