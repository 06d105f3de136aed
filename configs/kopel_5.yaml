# Five firms, over the short horizon of Jin and Zhou. None of the 32 rest points is stable.
model:
  game:
    class_path: Kopel
    init_args: {players: 5, sigma: 0.1, mu: 2, a: 3, b: 1, fixed_cost: 1}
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
