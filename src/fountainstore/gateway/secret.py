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
# Each form is narrow enough that a random secret with punctuation in it does not match.
_UNEXPANDED = re.compile(
    r"""["']?(\$\(.*\)|`.*`|\$\{.*\}|\$[a-z_]+[0-9]*|%\w+%|\$?\{\{.*\}\})["']?\Z"""
    r"|.*(\$\([a-z]+ |\$\{\w{4,}\}|openssl rand|/dev/u?random)"
)
_PLACEHOLDER = re.compile(
    r"\A[<\[][a-z _-]+[>\]]\Z|placeholder|example|redacted|x{8}"
    r"|(your|insert|enter|paste|some|sample|default)[a-z0-9 _-]*(secret|password|[ _-]key)"
    r"|(secret|password|key|string|value)[ _-]?(goes[ _-]?)?here"
    r"|(change|replace)[ _-]?(me|this|with)|random[ _-]?(secret|string|key|value)"
)


def weakness_of(secret: str, access_key: str) -> str | None:
    """Return why a secret is easy to guess, or None if it is not.

    >>> weakness_of("abcdefg" * 4, "me"), weakness_of("8f2c0a71be5d4936e07c", "me")
    ('repeats a short pattern', None)
    """
    text = secret.lower()
    if len(text) < SHORTEST:
        return f"has fewer than {SHORTEST} characters"
    if _UNEXPANDED.match(text):
        return "is a command or a variable that no shell has expanded"
    periods = range(1, min(SHORTEST, len(text) // 2 + 1))
    if len(set(text)) < _FEWEST_DIFFERENT or any(text[n:] == text[:-n] for n in periods):
        return "repeats a short pattern"
    if any(text in run or text[::-1] in run for run in _SEQUENCES):
        return "is a run of the alphabet or the keyboard"
    if _PLACEHOLDER.search(text):
        return "is a placeholder or an example from a manual"
    # The access key is sent in the clear, so a guesser has it. Each word counts as one character.
    rest = re.sub(_WORDS, ".", text.replace(access_key.lower(), "."))
    if len(rest) < SHORTEST * 3 // 4:
        return "is mostly the access key or common words"
    return None
