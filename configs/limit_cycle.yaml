# The only rest point repels, and play settles on the unit circle, which it goes round once in 2 pi.
# At radius r the density tends to a multiple of exp((r^2 - r^4 / 2) / sigma^2).
model:
  game:
    class_path: Formula
    init_args:
      payoffs:
        - "x1^2 * (1 - x2^2) / 2 - x1^4 / 4 - x1 * x2"
        - "x2^2 * (1 - x1^2) / 2 - x2^4 / 4 + x1 * x2"
      sigma: 0.3
  initial:
    class_path: Normal
    init_args: {mean: 0, std: 0.5}
  t_end: 4
