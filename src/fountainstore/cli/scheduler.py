"""The --scheduler option."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

import click

from fountainstore.errors import Unsupported, naming

log = logging.getLogger("fountainstore")

scheduler = click.option(
    "--scheduler", "address", metavar="ADDRESS", help="Run on this Dask cluster."
)


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    if not address.strip():
        raise click.BadParameter("give one such as tcp://host:8786", param_hint="--scheduler")
    try:
        from distributed import Client
    except ImportError:
        raise Unsupported("--scheduler needs Dask: pip install 'fountainstore[dask]'") from None
    # It logs a traceback for a lost scheduler, which we report in one line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        with naming(f"the scheduler {address} cannot be reached"):
            client = Client(address, timeout=5, set_as_default=False)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--scheduler") from None
    with client:
        if not client.nthreads():
            log.warning("The cluster has no workers. Waiting for one.")
        yield client.get_executor()
