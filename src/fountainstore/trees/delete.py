"""Delete an object and everything under it."""

from fountainstore.errors import FountainstoreError, ObjectNotFound, printable
from fountainstore.maintenance.check.reports import OnObject
from fountainstore.objects.objects import Objects
from fountainstore.trees.keys import as_directory
from fountainstore.trees.report import TreeReport, skipped_for


def delete_tree(objects: Objects, prefix: str, progress: OnObject) -> TreeReport:
    report, under = TreeReport(), as_directory(prefix)
    is_there = False

    def skip(key: str, error: FountainstoreError) -> None:
        if key == prefix or key.startswith(under):
            report.add(skipped_for(key, error))

    with objects.deleting() as changes:
        for info in (each.info for each in objects.iterate(prefix, skip, brief=True)):
            if info.key == prefix or info.key.startswith(under):
                changes.delete(info.key)
                report.add(info)
                progress(info.key)
                is_there = True
    if prefix and not (is_there or report.skipped):
        raise ObjectNotFound(f"there is no object {printable(prefix)}, and none under it")
    return report
