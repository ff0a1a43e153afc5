"""Tell whether a secret key could be guessed."""

import re
from string import ascii_lowercase, digits

SHORTEST = 16
_FEWEST_DIFFERENT = 6
_WORDS = "password|passw0rd|secret|access|change-?me|admin|minio|fountain|store|letmein|key|test"
_KEYBOARD = "qwertyuiopasdfghjklzxcvbnm"
_SEQUENCES = (
    digits + ascii_lowercase + digits,
    "1234567890" + ascii_lowercase,
    "1234567890" + _KEYBOARD,
)
_PUBLISHED = "examplekey"  # How the secret keys in Amazon's manuals end.


def weakness_of(secret: str, access_key: str) -> str | None:
    """Say what makes a secret easy to guess, if anything does.

    >>> weakness_of("abcdefg" * 4, "me"), weakness_of("8f2c0a71be5d4936e07c", "me")
    ('repeats a short pattern', None)
    """
    text = secret.lower()
    if len(text) < SHORTEST:
        return f"has fewer than {SHORTEST} characters"
    periods = range(1, min(SHORTEST, len(text) // 2 + 1))
    if len(set(text)) < _FEWEST_DIFFERENT or any(text[n:] == text[:-n] for n in periods):
        return "repeats a short pattern"
    if any(text in run or text[::-1] in run for run in _SEQUENCES):
        return "is a run of the alphabet or the keyboard"
    if text.endswith(_PUBLISHED):
        return "is an example from a manual"
    # The access key is sent in the clear, so a guesser has it. Each word counts as one character.
    rest = re.sub(_WORDS, ".", text.replace(access_key.lower(), "."))
    if len(rest) < SHORTEST * 3 // 4:
        return "is mostly the access key or common words"
    return None
