# Each player earns the lesser of their own effort and a random partner's, and pays for their own.
# Every common effort is a Nash equilibrium. Noise picks the logit equilibrium of Anderson, Goeree and Holt,
# whose mean is 154.26 at this cost, and 125.74 at a cost of 0.75.
model:
  game:
    class_path: Formula
    init_args:
      payoffs: ["E(min(effort, effort')) - cost*effort"]
      strategies: [effort]
      params: {cost: 0.25}
      sigma: 3.847077 # the root of 14.8
      lower: 110
      upper: 170
  initial:
    class_path: Uniform
    init_args: {low: 110, high: 170}
  t_end: 500
