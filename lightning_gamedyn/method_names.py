"""The names of the methods that find a law. It imports nothing, so that a command can refuse one at once."""

# Where independent blocks differ, a law bears the last of their methods in this order.
METHODS = ("auto", "closed_form", "grid", "gibbs", "paths", "map")
