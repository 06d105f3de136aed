"""The method ``closed_form``: an affine drift and constant noise carry normal laws to normal laws."""
