"""The package and its peers, side by side. Run ``python -m benchmarks --help`` in the repository's root."""
