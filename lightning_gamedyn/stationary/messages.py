"""Why a law has no rest, or may not have reached it, in words for users."""

DRIVEN = "the payoffs or the noise keep changing with t. Give a finite t_end, or let that change fade."
SPREADS = "nothing holds {name}, so it spreads or moves off without end. {remedy} Or give a finite t_end."
CYCLES = (
    "it keeps cycling, and {change:.0%} of the mass has moved since t = {since:.6g}. Give a finite t_end, or "
    "more noise."
)

SLOW = (
    "The law may not be at rest: after {work:.0f} steps, at t = {t:.6g}, it still changes slowly, and "
    "{change:.1%} of the mass has moved since half that time. To go on, give a later, finite t_end."
)
MISPLACED = (
    "The law has stopped changing by t = {t:.6g}, but paths of the SDE that set out from it move on: at "
    "least {gap:.0%} of the mass ends up elsewhere. Try a smaller tolerance."
)
_WEIGHTS = "so the wells have the weights that the start gave them. More noise would speed the exchange."
UNREACHED = (
    "The law has stopped changing by t = {t:.6g}, but may not be at rest: it has not reached the stable rest "
    "point at ({point}). Mass passes there too slowly to follow, " + _WEIGHTS
)
UNMIXED = (
    "The law has stopped changing by t = {t:.6g}, but may not be at rest: over a further {further:.3g} units "
    "of time, paths do not forget their {name}. Mass passes between wells too slowly to follow, " + _WEIGHTS
)
