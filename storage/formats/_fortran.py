"""Reading numbers as a Fortran format such as ``(1P,4E20.12)`` defines them."""

import re
from dataclasses import dataclass

_FORMAT = re.compile(
    r"\((?:(?P<scale>[-+]?\d{1,3})P,?)?(?P<count>\d{0,4})"
    r"(?P<group>\((?:(?P<inner_scale>[-+]?\d{1,3})P,?)?(?:(?P<skip>\d{1,2})X,?)?)?"
    r"(?P<kind>I|E[SN]?|D|F|G)(?P<width>\d{1,3})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?"
    r"(?(group)\))\)",
    re.IGNORECASE,
)
# The letter may be left out before a signed exponent, as it is before one of three digits.
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([-+]?\d+)|([-+]\d+))?", re.IGNORECASE)


@dataclass(frozen=True)
class FortranFormat:
    """So many fields to a line, each so wide."""

    count: int
    width: int
    #: A number with no point has this many decimals.
    decimals: int
    #: A number with no exponent is divided by ten to this power.
    scale: int

    def is_plain(self, line: str, count: int) -> bool:
        """Whether Python reads the `count` numbers of a line as Fortran does."""
        if self.decimals and line.count(".") != count:
            return False
        return not self.scale or line.count("E") + line.count("e") == count

    def number(self, field: str) -> float | None:
        """The number in a field, in which blanks count for nothing; or None."""
        if not (match := _REAL.fullmatch(field.replace(" ", "").replace("−", "-"))):
            return None
        digits, given = match[1], match[2] or match[3]
        exponent = -self.scale if given is None else int(given)
        return float(f"{digits}e{exponent - (0 if '.' in digits else self.decimals)}")


def parse_formats(line: str) -> list[FortranFormat]:
    """The formats on a line, in their order."""
    formats = []
    for match in _FORMAT.finditer(line.replace(" ", "")):
        real = match["kind"].upper() != "I"
        formats.append(
            FortranFormat(
                count=int(match["count"] or 1),
                width=int(match["width"]) + int(match["skip"] or 0),
                decimals=int(match["decimals"] or 0) * real,
                scale=int(match["inner_scale"] or match["scale"] or 0) * real,
            )
        )
    return formats
