# Adds a picture of a few paths, by the SDE and by the map.
trainer:
  callbacks+:
    - class_path: Trajectories
