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
@click.argument("id")
@options.as_json
@click.pass_obj
def remove(directory: Path, id: str, as_json: bool) -> None:
    """Remove the password with this ID. Whoever knew it may have kept the store's key."""
    Store(directory).remove_password(id)
    if as_json:
        say_json({"id": id})
    else:
        say(f"Removed the password {id}.")
