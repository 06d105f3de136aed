"""The largest games that a fit takes."""

from lightning_gamedyn.errors import InputError

# A normal law needs a few d×d matrices. Any other needs one for each strategy, or one for each sample.
MOST_NORMAL, MOST_GENERAL = 1000, 200


def check_size(dim: int, normal: bool) -> None:
    if dim > (MOST_NORMAL if normal else MOST_GENERAL):
        raise InputError(
            f"The game has {dim:,} strategies. A fit takes up to {MOST_GENERAL}, or {MOST_NORMAL:,} if the "
            "law stays normal: a linear game without walls, from a Normal or a Point start, with the "
            "built-in field. Describe many like players as a population, with E(...), or use "
            "gamedyn simulate."
        )
