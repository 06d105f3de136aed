# Rock, paper, scissors in one population, where a tie costs as much as a loss.
# The shares spiral inwards, and come to rest at Dirichlet's law with the concentration 2 / (3 sigma²) = 8/3.
model:
  game:
    class_path: Replicator
    init_args:
      payoffs: [[-1, -1, 1], [1, -1, -1], [-1, 1, -1]]
      strategies: [rock, paper, scissors]
      sigma: 0.5
  initial:
    class_path: Dirichlet
    init_args: {concentration: [40, 5, 5]}
  t_end: 25
