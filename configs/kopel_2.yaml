# Kopel's duopoly, as in Jin and Zhou. The mass gathers at the Nash equilibrium (1/2, 1/2).
model:
  game:
    class_path: Kopel
    init_args: {players: 2, sigma: 0.1, mu: 2, a: 3, b: 1, fixed_cost: 1}
  initial:
    class_path: Uniform
    init_args: {low: 0, high: 1}
  t_end: 1
trainer:
  callbacks:
    - class_path: Snapshots
      init_args: {times: [0, 0.2, 0.4, 0.6, 0.8, 1]}
    - class_path: Wasserstein
      init_args: {times: [0, 0.2, 0.4, 0.6, 0.8, 1]}
    - class_path: Trajectories
