"""The ``gamedyn`` command."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from lightning_gamedyn.cli.commands import dispatch
from lightning_gamedyn.errors import AccuracyWarning, GameDynError, InputError, InputWarning

__all__ = ["main"]


def main(args: Sequence[str] | None = None) -> None:
    """Run one command. A failure prints its message on stderr and raises ``SystemExit``."""
    usual_format = warnings.formatwarning

    def plainly(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
        if issubclass(category, AccuracyWarning | InputWarning):
            return f"\ngamedyn: warning: {message}\n"
        return usual_format(message, category, *place, **more)

    warnings.formatwarning = plainly
    words = [str(word) for word in (sys.argv[1:] if args is None else args)]
    try:
        dispatch(words)
        sys.stdout.flush()
    except GameDynError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if words[:1] == ["fit"]:
            # A fit that was cut short is no success.
            sys.exit(1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}.", 1)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        warnings.formatwarning = usual_format


def _fail(message: str, status: int) -> None:
    print(f"gamedyn: error: {message}", file=sys.stderr)
    sys.exit(status)
