"""What an operation has to work with."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import dataclass

from fountainstore.gateway.backend import Backend
from fountainstore.gateway.documents import DECLARATION
from fountainstore.gateway.errors import as_s3_error
from fountainstore.gateway.messages import XML, Request, Response
from fountainstore.gateway.payload import Payload
from fountainstore.system.threads import spawn

SMALL_BYTES = 1 << 20  # So much is held in memory, and waits for no turn.
PULSE_SECONDS = 15


@dataclass(frozen=True)
class RequestContext:
    backend: Backend
    request: Request
    payload: Payload
    document: bytes  # The body, unless it is an object's.
    take_turn: Callable[[], None]  # Waits until there is memory for a large transfer.
    resources: ExitStack  # They are closed once the answer is sent,
    workers: list[Future[Response]]  # and these have ended.

    def patiently(self, work: Callable[[], Response]) -> Response:
        """Keep the client from giving up on long work, as Amazon does: with a 200, and spaces.

        The document that follows them may then be an error.
        """
        running = spawn(work)
        self.workers.append(running)
        if wait([running], PULSE_SECONDS).done:
            return running.result()

        def pulses() -> Iterator[bytes]:
            yield DECLARATION
            while not wait([running], PULSE_SECONDS).done:
                yield b" "
            try:
                outcome = running.result()
            except Exception as error:
                outcome = Response.refusal(as_s3_error(error))
            assert isinstance(outcome.body, bytes)
            response.problem = outcome.problem
            yield outcome.body.removeprefix(DECLARATION)

        response = Response(200, dict(XML), pulses())
        return response
