"""The method ``paths``: a density fitted to the ends of simulated paths."""
