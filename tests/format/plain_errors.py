"""The ways in which the plain reader gives up."""


class Lost(Exception):
    """What is left does not give the answer."""


class Purged(Lost):
    """The answer was removed on purpose."""


class Unsupported(Exception):
    """A later format holds the answer."""
