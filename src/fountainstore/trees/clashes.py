"""`a` and `a/b` cannot both be files, so the one that was put last is restored."""

from collections.abc import Callable, Iterator
from shlex import quote

from fountainstore.blobs.info import Listed
from fountainstore.blobs.objects import Objects
from fountainstore.trees.report import Skipped


def one_for_each_path(
    objects: Objects, listing: Iterator[Listed], skip: Callable[[Skipped], None]
) -> Iterator[Listed]:
    def newest_under(tree: str) -> str:
        return max(map(_rank_of, objects.iterate(tree, brief=True)), default="")

    def leave_out(key: str, winner: str) -> None:
        why = f"{winner} has its path. If it is not needed: fountainstore rm {quote(key)}"
        skip(Skipped(key, why))

    held: list[Listed] = []  # `a.txt` sorts between those two, so `a` has to wait.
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
        if file_over_tree and key.startswith(file_over_tree):
            leave_out(key, f"the newer file {file_over_tree[:-1]}")
        elif listed.traits.kind == "directory":
            yield listed
        else:
            held.append(listed)
    yield from reversed(held)


def _rank_of(listed: Listed) -> str:
    return max(listed.info.version, listed.last_write)
