# Geometric growth: wealth earns 10% and takes shocks in proportion to its size.
# log x1 is normal, with mean (0.1 - 0.4^2 / 2) t and variance 0.4^2 t.
model:
  game:
    class_path: Formula
    init_args:
      payoffs: ["0.1 * x1^2 / 2"]
      sigma: "0.4 * x1"
      lower: 0
  initial:
    class_path: Point
    init_args: {at: 1}
  t_end: 2
