# The method as the paper prints it: one map on fixed samples, no smoothing, MINRES and Euler steps.
# It is the baseline for speed and accuracy. From a uniform start it is wrong, so this starts from a normal.
model:
  game:
    class_path: Kopel
    init_args: {players: 2, sigma: 0.1}
  initial:
    class_path: Normal
    init_args: {mean: 0.5, std: 0.03}
  t_end: 1
  dt: 0.01
  samples: 10000
  field:
    class_path: lightning_gamedyn.MLP
    init_args: {width: 64, depth: 3}
  solver:
    integrator: euler
    linear_solver: minres
    linear_tolerance: 0.001
    max_iterations: 20
    smoothing_time: 0
    new_segments: false
    ode_steps: 2
    ode_method: rk4
