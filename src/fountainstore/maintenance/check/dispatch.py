"""Hand work to an executor in batches. Workers access the targets, and send back only reports."""

import secrets
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from operator import itemgetter
from typing import TypeVar

from fountainstore.cluster.cluster import Cluster
from fountainstore.errors import FileError, FountainstoreError, InvalidType, raise_if_exhausted
from fountainstore.system.threads import in_groups

Item = TypeVar("Item")
Result = TypeVar("Result")

BATCH_ITEMS = 32
BATCH_BYTES = 256 << 20
IN_FLIGHT = 64


def dispatch(
    executor: Executor,
    task: Callable[[list[Item]], Result],
    items: Iterable[tuple[Item, int]],
    most: int = BATCH_ITEMS,
) -> Iterator[Result]:
    """Run a task on batches of items, given with their sizes, and yield the results in order.

    A task may be run twice, as when its worker dies, so it must be safe to repeat.
    """
    if not isinstance(executor, Executor):
        raise InvalidType(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    running: deque[Future[Result]] = deque()
    try:
        for sized in in_groups(items, itemgetter(1), BATCH_BYTES, most):
            batch = [item for item, _ in sized]
            if len(running) >= IN_FLIGHT:
                yield running.popleft().result()
            running.append(executor.submit(_run, partial(task, batch), secrets.token_hex(16)))
        while running:
            yield running.popleft().result()
    except FountainstoreError:
        raise
    except CancelledError:
        raise FountainstoreError(
            "the work was cancelled, as when the scheduler is lost. It is safe to run this again."
        ) from None
    except Exception as error:  # Each executor has its own errors for workers that die.
        raise_if_exhausted(error)
        raise FountainstoreError(
            f"the workers failed ({type(error).__name__}: {error}). It is safe to run this again."
        ) from error
    finally:
        for future in running:
            future.cancel()


def _run(call: Callable[[], Result], nonce: str) -> Result:
    """Run a task. The nonce stops Dask from reusing the result of an equal call."""
    return call()


def require_same_view(cluster: Cluster, online: set[str]) -> None:
    """Raise unless this worker reaches all of these targets. It would miss damage on the others."""
    state = cluster.read_state()
    if online & state.offline.keys():
        raise FileError(f"a worker cannot reach every target. {state.offline_note()}")
    if online - state.online.keys():
        raise FileError(f"a worker finds other targets than ours through {cluster.directory}")
