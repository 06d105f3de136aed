# Goes after a game's config, as in: gamedyn fit --config kopel_2 --config network
# The paper's network as the field. torchdiffeq integrates each segment by the midpoint rule, and conjugate
# gradient solves for each step with Jacobian-vector products.
model:
  field:
    class_path: lightning_gamedyn.MLP
    init_args: {width: 64, depth: 3}
  solver:
    linear_solver: cg
    ode_method: midpoint
