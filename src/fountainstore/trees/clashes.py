"""`a` and `a/b` cannot both be files, so the one that was put last is restored."""

from collections.abc import Callable, Iterator
from shlex import quote

from fountainstore.blobs.info import Listed
from fountainstore.blobs.objects import Objects
from fountainstore.errors import printable
from fountainstore.local.databases import database_name
from fountainstore.trees.report import Skipped


def one_for_each_path(
    objects: Objects, listing: Iterator[Listed], skip: Callable[[Skipped], None]
) -> Iterator[Listed]:
    """What may be the sidecars of a database come right after it, since they share its fate."""

    def newest_under(tree: str) -> str:
        return max(map(_rank_of, objects.iterate(tree, brief=True)), default="")

    def leave_out(key: str, winner: str) -> None:
        why = f"{winner} has its path. If it is not needed: fountainstore rm {quote(key)}"
        skip(Skipped(key, printable(why)))

    held: list[Listed] = []  # `a.txt` sorts between those two, so `a` has to wait.
    sidecars: dict[str, list[Listed]] = {}  # Of the keys that are held.
    file_over_tree = None
    for listed in listing:
        key = listed.info.key
        while held and key >= (tree := f"{held[-1].info.key}/"):
            file = held.pop()
            if not key.startswith(tree):
                yield file
            elif _rank_of(file) > newest_under(tree):
                file_over_tree = tree
                yield file
            else:
                leave_out(file.info.key, f"the newer directory {tree}")
            yield from sidecars.pop(file.info.key, ())
        if file_over_tree and key.startswith(file_over_tree):
            leave_out(key, f"the newer file {file_over_tree[:-1]}")
        elif listed.traits.kind == "directory":
            yield listed
        elif (base := database_name(key)) and any(each.info.key == base for each in held):
            sidecars.setdefault(base, []).append(listed)
        else:
            held.append(listed)
    for file in reversed(held):
        yield file
        yield from sidecars.pop(file.info.key, ())


def _rank_of(listed: Listed) -> str:
    return max(listed.info.version, listed.last_write)
