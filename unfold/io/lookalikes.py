"""Characters that are invisible or look like ASCII. They arrive with text from a web page or a word processor."""

import os
import re
import unicodedata
from bisect import bisect_left
from collections.abc import Callable

UNDECODED = "\ufffd"  # replaces a byte that is not UTF-8, such as the no-break space of a Windows code page
PLAIN = (
    {"\u2212": "-", UNDECODED: " "}
    | dict.fromkeys("\u2018\u2019\u201a", "'")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
)
BY_CATEGORY = {"Zs": " ", "Cf": "", "Pd": "-"}  # Unicode's spaces, zero-width characters and dashes
ADVICE = {"": "Delete it", " ": "Replace it with a normal space", "-": "Replace it with a normal hyphen (-)"}
CONTEXT = 24  # characters that are shown on each side


def plain(character: str) -> str:
    """The ASCII text that a character looks like. It is empty for an invisible one, and unchanged for all others."""
    if unicodedata.decomposition(character).startswith("<wide>"):  # as East Asian keyboards type it
        return unicodedata.normalize("NFKC", character)
    return PLAIN.get(character, BY_CATEGORY.get(unicodedata.category(character), character))


def positions(text: str) -> list[int]:
    """Those of all look-alike characters."""
    return [index for index, character in enumerate(text) if plain(character) != character]


def is_invisible(character: str) -> bool:
    return character != " " and plain(character) in ("", " ")


def describe(text: str, index: int) -> str:
    """Name the character at `index`, show where it is, and say what to do. The caller adds the subject."""
    character = text[index]
    before, after = text[:index].rpartition("\n")[2][-CONTEXT:], re.split("[\r\n]", text[index:])[0][:CONTEXT]
    shown = "".join(one if one.isascii() and one.isprintable() else f"<U+{ord(one):04X}>" for one in before + after)
    if character == UNDECODED:
        return f"has a character that is not UTF-8, perhaps a no-break space, in `{shown}`. Retype it"
    meant, name = plain(character), unicodedata.name(character, "unnamed").lower()
    advice = ADVICE.get(meant, f"Replace it with {meant}" if meant != character else "Retype it in ASCII")
    return f"has the character U+{ord(character):04X} ({name}) in `{shown}`. {advice}"


def describe_line(text: str, index: int) -> str:
    line = len(re.findall(r"\r\n?|\n", text[:index])) + 1
    return f"line {line} {describe(text, index)}"


def breaking(text: str, error_of: Callable[[str], str]) -> int | None:
    """The position of a look-alike character that causes the error which `error_of` gives for `text`, if one does."""
    found, error = positions(text), error_of(text)

    def error_after_replacing(last: int) -> str:
        return error_of("".join(map(plain, text[: last + 1])) + text[last + 1 :])

    first = bisect_left(found, True, key=lambda last: error_after_replacing(last) != error)
    if first == len(found):
        return None
    # Replacing a harmless quotation mark or dash can also change the error, by adding a new one.
    return found[first] if is_invisible(text[found[first]]) or not error_after_replacing(len(text)) else None


def rejected(text: str, message: str, is_name: bool = False) -> int | None:
    """The position of the character in a key, flag or value that explains an error `message`, if one does.

    A name must be ASCII. A value may be a path or free text, so it is blamed only if the message quotes it.
    """
    if os.path.exists(text):  # noqa: PTH110  (Path raises on long text)
        return None
    if is_name:
        return next((index for index, character in enumerate(text) if not character.isascii()), None)
    for word in re.finditer(r"""[^ \t\n=,:'"\[\]{}]+""", text):
        forms = word[0], repr(word[0])[1:-1], ascii(word[0])[1:-1]
        if (found := positions(word[0])) and any(form.lower() in message.lower() for form in forms):
            return word.start() + found[0]
    return None
