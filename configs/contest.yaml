# A Tullock contest: each player's chance of the prize is their share of the effort.
# Both efforts tend to prize / 4 = 1. The wall keeps them from 0, where the payoffs have no slope.
model:
  game:
    class_path: Formula
    init_args:
      payoffs:
        - "prize * x1 / (x1 + x2) - x1"
        - "prize * x2 / (x1 + x2) - x2"
      params: {prize: 4}
      sigma: 0.1
      lower: 0.01
  initial:
    class_path: Uniform
    init_args: {low: 0.2, high: 2}
  t_end: 5
