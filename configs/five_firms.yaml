# The oligopoly of Murphy, Sherali and Soyster: one payoff serves five firms with unequal costs.
# Its Nash equilibrium is (36.933, 41.818, 43.707, 42.659, 39.179).
model:
  game:
    class_path: Formula
    init_args:
      payoffs: "q*P - c*q - beta/(beta + 1) * 5^(-1/beta) * q^(1 + 1/beta)"
      players: 5
      strategies: q
      params: {c: [10, 8, 6, 4, 2], beta: [1.2, 1.1, 1, 0.9, 0.8], P: "(5000/sum(q))^(1/1.1)"}
      sigma: 1
      lower: 1
  initial:
    class_path: Uniform
    init_args: {low: 10, high: 60}
  t_end: 30
