"""The map: segments of a Neural ODE, composed on a reference law."""
