# Five firms whose output cannot be negative. The wall makes (0, 5/18, 5/18, 5/18, 5/18) a Nash equilibrium.
model:
  game:
    class_path: Kopel
    init_args: {players: 5, sigma: 0.1, mu: 2, a: 3, b: 1, fixed_cost: 1, lower: 0}
  initial:
    class_path: Uniform
    init_args: {low: 0, high: 1}
  t_end: 0.16
trainer:
  callbacks:
    - class_path: Snapshots
      init_args: {times: [0, 0.12, 0.14, 0.16]}
    - class_path: Wasserstein
      init_args: {times: [0, 0.12, 0.14, 0.16]}
