"""From a user's file to text, whichever program saved it."""

import codecs
import io
from pathlib import Path

from lightning_gamedyn.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: Path, most: int, remedy: str) -> bytes:
    """Return what a file or a pipe holds. The ``remedy`` is for one of more than ``most`` bytes."""
    try:
        path = path.expanduser()
        if path.is_dir():
            raise InputError("it is a folder. Give the path of a file.")
        with path.open("rb") as file, io.BytesIO() as data:
            # A pipe has no size to ask for.
            while max(path.stat().st_size, data.tell()) <= most:
                if not data.write(file.read(2**24)):
                    return data.getvalue()
    except FileNotFoundError:
        where = "" if path.is_absolute() else f" A relative one starts from {Path.cwd()}."
        raise InputError(f"there is no such file. Check the path.{where}") from None
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{reason}. Check the path and its permissions.") from None
    raise InputError(f"it is larger than the limit of {most:,} bytes. {remedy}")


def decode(data: bytes) -> str:
    r"""Return UTF-8, UTF-16, UTF-32 or Windows-1252 as text, with no byte-order mark and ``\n`` line ends.

    >>> decode("prix,quantité\r\n".encode("cp1252"))
    'prix,quantité\n'
    """
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None) or _utf16(data)
    for encoding in [known] if known else ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Joined files have a mark at each seam, and DOS programs end a file with Ctrl-Z.
            return text.replace("\ufeff", "").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    problem = f"damaged or cut-off {known.upper()} text" if known else "not text in a known encoding"
    raise InputError(f"it is {problem}. Save it again as UTF-8.")


def _utf16(data: bytes) -> str | None:
    """Recognise UTF-16 that has no mark, by the zero byte beside each digit."""
    even, odd = data[0:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
