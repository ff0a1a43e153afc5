"""Point to a key that looks like the one typed, but has its accents spelled another way.

macOS stores é as e and an accent (NFD), and a keyboard types it as one character (NFC).
"""

import unicodedata
from contextlib import suppress

from fountainstore import Store
from fountainstore.cli.output import complain
from fountainstore.errors import FountainstoreError
from fountainstore.store.reading import ReadMethods


def spelling_hint(store: ReadMethods, typed: str) -> str | None:
    """Return a sentence that gives the stored spelling of a key or prefix, if it has another."""
    if typed.isascii() or (stored := _as_stored(store, typed)) == typed:
        return None
    return f"The store spells its accents another way in Unicode. Copy this one: {stored}"


def warn_of_another_spelling(store: ReadMethods, typed: str) -> None:
    if hint := spelling_hint(store, typed):
        complain(f"warning: no key begins with {typed}. {hint}")


def _as_stored(store: ReadMethods, typed: str) -> str:
    """Return the stored spelling. Each path segment may come from a different system."""
    stored, parts = "", typed.split("/")
    for number, part in enumerate(parts, 1):
        if number < len(parts):
            part += "/"
        forms = dict.fromkeys([part, *_normal_forms(part)])
        known = (form for form in forms if len(forms) > 1 and has_prefix(store, stored + form))
        stored += next(known, part)
    if stored == typed and isinstance(store, Store) and not has_prefix(store, typed):
        return next((form for form in _normal_forms(typed) if _has_history(store, form)), typed)
    return stored


def _normal_forms(text: str) -> tuple[str, str]:
    return unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text)


def has_prefix(store: ReadMethods, prefix: str) -> bool:
    with suppress(FountainstoreError):
        return next(store._objects.iterate(prefix, brief=True), None) is not None
    return False


def _has_history(store: Store, key: str) -> bool:
    """Return True if a key or a directory has history. A listing omits deleted ones."""
    for each in (key, f"{key}/"):
        with suppress(FountainstoreError):
            return bool(store.history(each))
    return False
