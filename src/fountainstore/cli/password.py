"""fountainstore password"""

from pathlib import Path

import click

from fountainstore import Store
from fountainstore.cli import options
from fountainstore.cli.group import Group
from fountainstore.cli.output import say, say_json
from fountainstore.local.passwords import new_password


@click.group(cls=Group)
def password() -> None:
    """List, add and remove the passwords of an encrypted store."""


@password.command("list")
@options.as_json
@click.pass_obj
def list_passwords(directory: Path, as_json: bool) -> None:
    """Show the id of each password, and when it was added."""
    found = Store(directory).passwords()
    if as_json:
        say_json(found)
        return
    for each in found:
        say(f"{each.id}  added {each.added.astimezone():%Y-%m-%d %H:%M:%S}")


@password.command(context_settings={"allow_extra_args": True})
@options.as_json
@click.pass_obj
def add(directory: Path, as_json: bool) -> None:
    """Add a password, from FOUNTAINSTORE_NEW_PASSWORD or a prompt. The others go on working."""
    if click.get_current_context().args:  # click's own error would show it.
        raise click.UsageError("a password is never an argument. Leave it out, to be asked for it.")
    store = Store(directory)
    store.passwords()  # A plain store says so before anything is asked.
    store.unlock()
    added = store.add_password(new_password(is_first=False))
    if as_json:
        say_json(added)
    else:
        say(f"Added the password {added.id}.")


@password.command()
@click.argument("id", nargs=-1, required=True)
@options.as_json
@click.pass_obj
def remove(directory: Path, id: tuple[str, ...], as_json: bool) -> None:
    """Remove the passwords with these IDs. They read nothing that is written afterwards."""
    store, ids = Store(directory), list(dict.fromkeys(id))
    store.remove_password(ids)
    if as_json:
        say_json({"id": ids[0], "ids": ids})
        return
    for each in ids:
        say(f"Removed the password {each}.")
    say(f"What is written from now on opens with: {', '.join(p.id for p in store.passwords())}.")
