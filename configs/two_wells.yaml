# Two conventions, at -1 and 1, of which the second pays a little more. Play starts at the first, and the
# noise carries it across only now and then. At rest the density is a multiple of exp(2 payoff / sigma^2).
model:
  game:
    class_path: Formula
    init_args:
      payoffs: ["x1^2 / 2 - x1^4 / 4 + 0.05 * x1"]
      sigma: 0.5
  initial:
    class_path: Normal
    init_args: {mean: -1, std: 0.2}
  t_end: inf
