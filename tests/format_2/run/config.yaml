# Repeat this run:  gamedyn fit --config config.yaml
# Resume it:        gamedyn fit --config config.yaml --ckpt_path last.ckpt
model:
  game:
    class_path: Formula
    init_args:
      payoffs: [x1 - x1^3/3]
      sigma: 0.5
      lower: 0
  initial:
    class_path: Uniform
    init_args: {low: 0, high: 2}
  t_end: 0.2
  tolerance: 0.1
  dt: null
  seed: 0
  samples: 256
  chunk_size: null
  field: null
  solver: null
