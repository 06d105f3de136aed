"""Files: the checkpoint, tables of points, and writes that a kill cannot tear."""
