# Three firms with linear demand and unequal unit costs. The law stays normal, and its mean tends to the
# Nash equilibrium (4.5, 3.5, 2.5).
model:
  game:
    class_path: Formula
    init_args:
      payoffs:
        - "(a - q1 - q2 - q3 - c1) * q1"
        - "(a - q1 - q2 - q3 - c2) * q2"
        - "(a - q1 - q2 - q3 - c3) * q3"
      strategies: [q1, q2, q3]
      params: {a: 16, c1: 1, c2: 2, c3: 3}
      sigma: 0.5
  initial:
    class_path: Normal
    init_args: {mean: 2, std: 0.5}
  t_end: 4
