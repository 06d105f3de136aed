# Compares the fit with ten times as many SDE paths, which lowers the floor of the sliced W2.
trainer:
  callbacks+:
    - class_path: Wasserstein
      init_args: {paths: 100000}
