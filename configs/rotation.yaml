# A zero-sum game whose equilibrium attracts nobody. The mean circles it as (cos t, sin t), and the
# variance of each strategy grows as 0.2^2 + sigma^2 t.
model:
  game:
    class_path: Formula
    init_args:
      payoffs: ["-x1 * x2", "x1 * x2"]
      sigma: 0.1
  initial:
    class_path: Normal
    init_args: {mean: [1, 0], std: 0.2}
  t_end: 6
