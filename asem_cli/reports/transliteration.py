"""ASCII for a terminal that cannot show a character."""

import unicodedata

SIGNS = {"×": "x", "≠": "!=", "≤": "<=", "≥": ">=", "–": "-", "−": "-", "—": "-", "…": "...", "±": "+-"}
SIGNS |= {"≈": "~", "∞": "inf"}


def greek_name(character: str) -> str | None:
    """The name that LaTeX also uses: "rho" for ρ, "Delta" for Δ."""
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if len(words) != 4 or words[0] != "GREEK" or words[2] != "LETTER":
        return None
    return words[3].title() if words[1] == "CAPITAL" else words[3].lower()


def fit_encoding(text: str, encoding: str) -> str:
    def fit(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        return SIGNS.get(character) or greek_name(character) or plain or "?"

    return text if text.isascii() else "".join(map(fit, text))
