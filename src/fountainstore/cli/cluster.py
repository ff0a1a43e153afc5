"""The --scheduler option."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

import click

from fountainstore.errors import Unsupported
from fountainstore.files import naming

scheduler = click.option(
    "--scheduler", "address", metavar="ADDRESS", help="Run on this Dask cluster."
)


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise Unsupported("--scheduler needs Dask: pip install 'fountainstore[dask]'") from None
    try:
        with naming(f"the scheduler {address} cannot be reached"):
            client = Client(address, timeout=5, set_as_default=False)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--scheduler") from None
    with client:
        # Not pure: Dask must not answer a second scrub with the first one's result.
        yield client.get_executor(pure=False)
