# A coordination game with the potential F = x1 x2 - x1^4 / 4 - x2^4 / 4. The mass splits between (1, 1)
# and (-1, -1), and its density tends to a multiple of exp(2 F / sigma^2).
model:
  game:
    class_path: Formula
    init_args:
      payoffs: ["x1 * x2 - x1^4 / 4", "x1 * x2 - x2^4 / 4"]
      sigma: 0.6
  initial:
    class_path: Normal
    init_args: {mean: 0, std: 0.5}
  t_end: 6
