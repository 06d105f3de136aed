"""What the package raises. The command line prints these without a traceback."""


class GameDynError(Exception):
    """An error whose message is complete: it names the cause and the remedy."""


class InputError(GameDynError, ValueError):
    """An argument, config or file cannot be used."""


class NoDensityError(GameDynError, ValueError):
    """The law has no density at the time asked for."""


class SolverError(GameDynError, RuntimeError):
    """The fit cannot go on. The solution up to the time named is intact."""


class AccuracyWarning(UserWarning):
    """The fit goes on, but its result should not be trusted as it stands."""


class InputWarning(UserWarning):
    """A file was read, but not all of it, or in one of two possible ways."""
