"""Sizes and counts, as people read them."""


def size(count: int | None) -> str:
    """Format a number of bytes.

    >>> size(100), size(3 << 19)
    ('100 B', '1.5 MiB')
    """
    if count is None:
        return "-"
    power = min(max(count.bit_length() - 1, 0) // 10, 6)
    return f"{count / 1024**power:.1f} {' KMGTPE'[power]}iB" if power else f"{count} B"


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
