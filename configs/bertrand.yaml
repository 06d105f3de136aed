# Two firms set the prices of imperfect substitutes, never below the unit cost c.
# Both tend to the Nash price (a + c) / (2 - d) = 8.
model:
  game:
    class_path: Formula
    init_args:
      payoffs:
        - "(p1 - c) * (a - p1 + d * p2)"
        - "(p2 - c) * (a - p2 + d * p1)"
      strategies: [p1, p2]
      params: {a: 10, c: 2, d: 0.5}
      sigma: 0.5
      lower: 2
  initial:
    class_path: Uniform
    init_args: {low: 2, high: 6}
  t_end: 4
