"""Distances between laws, and the checks on a fit."""
