"""A line of `subject_to`: one result compared with numbers. It is parsed, and never evaluated."""

import math
import re
from dataclasses import dataclass

from asem_cli.engine.gateway import Numbers
from asem_cli.files.fields import parse_number

FORMS = "NAME <= 2.5, NAME >= 1, 10 <= NAME <= 80, NAME == 3 or NAME == 1000 +- 5"
SPELLINGS = {"≤": "<=", "≥": ">=", "±": "+-", "+/-": "+-", "=<": "<=", "=>": ">="}


@dataclass(frozen=True)
class Limit:
    text: str
    name: str
    low: float = -math.inf
    high: float = math.inf

    def inequalities(self, value: float) -> Numbers:
        sides = ((self.low, self.low - value), (self.high, value - self.high))
        return () if self.low == self.high else tuple(excess for end, excess in sides if math.isfinite(end))

    def equalities(self, value: float) -> Numbers:
        return (value - self.low,) if self.low == self.high else ()

    def margin(self, value: float) -> float:
        """How far the value lies inside the nearer end. Negative outside."""
        return min(value - self.low, self.high - value)


def parse_limit_line(text: str) -> Limit:
    plain = text
    for spelling, usual in SPELLINGS.items():
        plain = plain.replace(spelling, usual)
    parts = [part.strip() for part in re.split(r"(<=|>=|==|<|>|=)", plain)]
    terms, signs = parts[::2], parts[1::2]
    if signs in (["=="], ["="]):
        name, aim = terms if _is_name(terms[0]) else terms[::-1]
        if _is_name(name):
            return Limit(text, name, *_band(aim))
    if signs and all(sign[0] == ">" for sign in signs):
        terms, signs = terms[::-1], [sign.replace(">", "<") for sign in signs[::-1]]
    places = [place for place, term in enumerate(terms) if _is_name(term)]
    is_chain = 0 < len(signs) <= 2 and all(sign[0] == "<" for sign in signs)
    if not is_chain or len(places) != 1 or (len(terms) == 3 and places != [1]):
        raise ValueError(f"{text!r} does not compare one result with numbers; write {FORMS}")
    at = places[0]
    low = _end(terms[0], signs[0], math.inf) if at else -math.inf
    high = _end(terms[-1], signs[-1], -math.inf) if at < len(signs) else math.inf
    if low > high:
        raise ValueError(f"no value meets {text!r}")
    return Limit(text, terms[at], low, high)


def _is_name(term: str) -> bool:
    return re.match(r"[^\W\d]", term) is not None


def _end(term: str, sign: str, inward: float) -> float:
    return parse_number(term) if sign == "<=" else math.nextafter(parse_number(term), inward)


def _band(text: str) -> tuple[float, float]:
    middle, has_width, width = text.partition("+-")
    centre = parse_number(middle)
    reach = parse_number(width.rstrip("% ")) if has_width else 0.0
    if reach < 0:
        raise ValueError(f"the tolerance {width.strip()} is negative")
    reach *= abs(centre) / 100 if width.endswith("%") else 1
    return centre - reach, centre + reach
