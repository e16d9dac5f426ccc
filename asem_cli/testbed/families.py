"""The built-in problems by name, with the sizes and options that each takes."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.testbed import paper
from asem_cli.testbed.coco import SUITES, coco
from asem_cli.testbed.problem import Problem, Spec
from asem_cli.testbed.vessel import vessel


@dataclass(frozen=True)
class Sizes:
    rule: str
    allows: Callable[[int, int], bool]
    default: tuple[int, int] = (2, 2)


ANY = Sizes("n + m ≥ 1", lambda n, m: n + m > 0)
EQUAL = Sizes("n = m ≥ 1", lambda n, m: n == m > 0)
EVEN = Sizes("n = m, even", lambda n, m: n == m > 0 and n % 2 == 0)
FIFTHS = Sizes("m = 4n", lambda n, m: m == 4 * n, (1, 4))
REALS = Sizes("m = 0", lambda _, m: m == 0, (5, 0))
OF_COCO = ("function", "instance", "variables")


def only(n: int, m: int) -> Sizes:
    return Sizes(f"n = {n}, m = {m}", lambda *size: size == (n, m), (n, m))


@dataclass(frozen=True)
class Family:
    name: str
    symbol: str
    aliases: tuple[str, ...]
    build: Callable[[Spec], Problem]
    sizes: Sizes
    options: tuple[str, ...] = ()


FAMILIES = {
    family.name: family
    for family in (
        Family("fc", "FCℝℤ", ("quadratic",), paper.quadratic, ANY, ("a", "b")),
        Family("fcd", "FCDℝℤ", ("shifted quadratic",), paper.shifted_quadratic, ANY, ("a", "b")),
        Family("fpm", "FPMℝℤ", ("product of moduli",), paper.product_of_moduli, EQUAL, ("a",)),
        Family("fr", "FRℝℤ", ("rosenbrock",), paper.rosenbrock, EVEN),
        Family("fgm", "FGMℝℤ", ("griewank",), paper.griewank, ANY),
        Family("fad", "FADℝℤ", ("audet-dennis",), paper.audet_dennis, only(2, 1)),
        Family("vessel", "vessel", ("pressure vessel",), vessel, only(2, 2), ("unit", "max_length")),
        Family("coco", "coco", ("bbob-mixint",), coco, FIFTHS, OF_COCO),
        *(Family(name, name, (), coco, REALS, OF_COCO) for name in SUITES if name != "coco"),
    )
}


def fold(name: str) -> str:
    """Drop case, punctuation and letter style: FCℝℤ becomes fcrz."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def find_family(name: str) -> Family:
    for family in FAMILIES.values():
        if fold(name) in map(fold, (family.name, family.symbol, *family.aliases)):
            return family
    names = [each for family in FAMILIES.values() for each in (family.name, *family.aliases)]
    raise InputError(unknown("problem", name, names))
