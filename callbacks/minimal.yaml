# The fit alone, for speed: last.ckpt, metrics.csv and config.yaml. Nothing checks it against the SDE.
default_callbacks: false
trainer:
  callbacks: []
  logger: false
