"""fountainstore upgrade"""

from pathlib import Path

import click

from fountainstore import Store
from fountainstore.cli import options
from fountainstore.cli.bars import progress
from fountainstore.cli.output import ask, complain, say, say_json
from fountainstore.cluster.settings import NEWEST_FORMAT
from fountainstore.errors import FountainstoreError
from fountainstore.system.sizes import counted

_WARNING = (
    "After this, earlier releases of fountainstore are shut out of this store, on every "
    "machine. There is no way back. No shard is rewritten."
)


@click.command()
@options.yes
@options.as_json
@click.pass_obj
def upgrade(directory: Path, yes: bool, as_json: bool) -> None:
    """Migrate an older store now, instead of at its first write.

    It works with up to `parity` targets away, and may be killed and run again.
    """
    store = Store(directory)
    if store.format < NEWEST_FORMAT:
        complain(_WARNING)
        if not yes and ask("Upgrade?") is False:
            raise FountainstoreError("the store was not upgraded")
    with progress("upgrade", unit="objects") as advance:
        report = store.upgrade(progress=advance)
    if as_json:
        say_json(report)
    elif report.was_needed:
        indexed = f" Indexed {counted(report.objects, 'object')}." if report.objects else ""
        say(f"The store is now in format {report.format}.{indexed}")
    else:
        late = f" Indexed {counted(report.objects, 'late object')}." if report.objects else ""
        say(f"The store is in format {report.format} already.{late}")
