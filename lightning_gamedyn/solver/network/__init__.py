"""A network as the field, as in the paper."""
