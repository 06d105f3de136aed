# Repeat this run:  gamedyn fit --config config.yaml
# Resume it:        gamedyn fit --config config.yaml --ckpt_path last.ckpt
model:
  game:
    class_path: Formula
    init_args:
      payoffs: [4*p*q*(1 - q) - p^2, 4*q*p*(1 - p) - q^2]
      strategies: [p, q]
      sigma: 0.2
      lower: [0, null]
  initial:
    class_path: Uniform
    init_args: {low: 0, high: 1}
  t_end: 0.2
  tolerance: 0.05
  dt: null
  seed: 0
  samples: null
  chunk_size: null
  field: null
  solver: null
trainer:
  logger: false
  callbacks:
  - class_path: lightning_gamedyn.callbacks.Wasserstein
    init_args:
      times: [0.1, 0.2]
      paths: 200
      h: null
      points: 1000
