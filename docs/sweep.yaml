# A Weights & Biases sweep over the first firm's unit cost in the shipped Cournot game.
# Copy this file, and name your own config and parameters. Then `wandb sweep sweep.yaml` prints the command
# that starts an agent.
method: grid
metric: {name: payoff/1, goal: maximize}
parameters:
  model.game.params.c1: {values: [0, 1, 2, 4]}
  model.game.lower: {values: [null, 0]}
command: [gamedyn, fit, --config, cournot, "${args}"]
