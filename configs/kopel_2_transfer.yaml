# Pushes a narrow normal start through the map fitted to the uniform one, beside the SDE from that start.
# With sigma > 0 that is only approximate. For the exact law, fit from the new start:
#   gamedyn fit --config kopel_2 --model.initial Normal --model.initial.mean 0.5 --model.initial.std 0.03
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
    - class_path: Transfer
      init_args:
        initial:
          class_path: Normal
          init_args: {mean: 0.5, std: 0.03}
        times: [0, 0.2, 0.4, 0.6, 0.8, 1]
