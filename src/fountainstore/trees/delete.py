"""Delete an object and everything under it."""

from fountainstore.errors import FountainstoreError, ObjectNotFound, Unrecoverable, printable
from fountainstore.maintenance.check.reports import OnObject
from fountainstore.objects.objects import Objects
from fountainstore.trees.keys import as_directory
from fountainstore.trees.report import Stored, TreeReport, skipped_for


def delete_tree(objects: Objects, prefix: str, progress: OnObject) -> TreeReport:
    report, under, is_there = TreeReport(), as_directory(prefix), False
    lost: list[str] = []  # They cannot be described, but they can be deleted.

    def skip(key: str, error: FountainstoreError) -> None:
        if key == prefix or key.startswith(under):
            if type(error) is Unrecoverable:
                lost.append(key)
            else:
                report.add(skipped_for(key, error))

    with objects.deleting() as changes:
        for info in (each.info for each in objects.iterate(prefix, skip, brief=True)):
            if info.key == prefix or info.key.startswith(under):
                changes.delete(info.key)
                report.add(info)
                progress(info.key)
                is_there = True
        for key in lost:
            changes.delete(key)
            report.add(Stored(0))
            progress(key)
    if prefix and not (is_there or lost or report.skipped):
        raise ObjectNotFound(f"there is no object {printable(prefix)}, and none under it")
    return report
