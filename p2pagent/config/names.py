"""When two spellings are one name, label or level."""

import unicodedata


def name_key(name: str) -> str:
    """A name without the case, spacing, single quotes and Unicode form that may differ."""
    if name.isascii() and name.isalnum() and name.islower():
        return name  # No copy is made of x0, x1 and so on, of which there may be millions.
    return unicodedata.normalize("NFC", " ".join(unquoted(name.strip()).split()).casefold())


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text
