"""Words in English, French and Portuguese."""

import unicodedata

_WORDS = {
    "female": "f, female, females, women, woman, femme, femmes, feminin, feminino, mulher, mulheres",
    "male": "m, h, male, males, men, man, homme, hommes, masculin, masculino, homem, homens",
    "both": "both, both sexes, les deux, deux sexes, les deux sexes, ensemble, ambos, ambos os sexos",
}
_SEXES = {word: sex for sex, words in _WORDS.items() for word in words.split(", ")}


def folded(text: str) -> str:
    """In lower case, without accents, and with single spaces."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def standard_sex(text: str) -> str:
    if folded(text) not in _SEXES:
        raise ValueError("is not a sex. The choices are: female, male, both (or these in French or Portuguese)")
    return _SEXES[folded(text)]
