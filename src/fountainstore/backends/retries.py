"""Try a request again, with growing pauses, for as long as the time-out allows.

Turn what a server or obstore says into an `OSError` of one line that holds no secret.
"""

import errno
import re
import time
from collections.abc import Callable
from random import SystemRandom
from typing import TypeVar

from fountainstore.system.threads import sign_of_life

Causes = tuple[tuple[str, int, str], ...]  # Each a pattern, an errno and what to say.

# obstore's own messages run over many lines and quote the server, which may quote a key.
_ANSWERS: Causes = (  # By the status and the error code of an answer.
    ("NoSuchBucket|ContainerNotFound", errno.ENODEV, "the bucket does not exist"),
    ("^404", errno.ENOENT, "not found"),
    ("^416", errno.ERANGE, "the range is past the end"),
    ("RequestTimeTooSkewed", errno.EINVAL, "this machine's clock is too far from the server's"),
    ("InvalidObjectState|BlobArchived", errno.ENODATA, "the file is archived: restore it"),
    ("ExpiredToken|TokenRefreshRequired", errno.EACCES, "the session token has expired"),
    ("^507|Quota|StorageFull", errno.ENOSPC, "the bucket is full"),
    ("^200 AccessDenied", errno.EPERM, "access is denied: check the keys"),
    ("^40[13]|AccessDenied|InvalidToken", errno.EACCES, "access is denied: check the keys"),
    ("^30|AuthorizationHeaderMalformed", errno.EINVAL, "the bucket is in another region"),
    # S3 asks for these to be sent again, whatever their status says.
    ("RequestTimeout|^200 (InternalError|SlowDown)", errno.ECONNABORTED, "the server gave up"),
)
_BUSY_ANSWER = re.compile(r"^(408|429|5(?!01|05)\d\d)|SlowDown|OperationAborted")
_CODE = re.compile(r'(?:<Code>|code: ")((?:[A-Z]+[a-z]+){1,8})[<"]')
_SILENCES: Causes = (  # By the text, where there is no answer.
    ("Too many open files", errno.EMFILE, "too many open files"),
    ("BareRedirect", errno.EINVAL, "the bucket is in another region"),
    ("empty path segment", errno.EILSEQ, "a name in the bucket has two slashes in a row"),
    ("StartTooLarge", errno.ERANGE, "the range is past the end"),
    ("(?i)connection ?refused", errno.ECONNREFUSED, "the server refuses the connection"),
    ("(?i)dns error", errno.EHOSTUNREACH, "the server's name is not known"),
    ("(?i)timed ?out", errno.ETIMEDOUT, "the server does not answer"),
    ("(?i)certificate", errno.EPROTO, "the server's certificate is not trusted"),
    ("HTTP error", errno.ECONNABORTED, "the connection failed"),
)
Result = TypeVar("Result")

_BUSY = (errno.EBUSY, errno.ECONNABORTED, errno.ETIMEDOUT)
_ABSENT = (errno.ECONNREFUSED, errno.EHOSTUNREACH)
_BRIEF_SECONDS, _RESTART_SECONDS = 0.4, 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.03, 4.0


def translate(error: Exception) -> OSError:
    """Return the meaning of one of obstore's errors."""
    # Without the URLs and paths: a bucket may well be called "certificates".
    text = re.sub(r'\w+://\S+|path: ".*"', "", str(error))
    found = re.search(r"status code: (\d{3})", text)
    status = "404" if isinstance(error, FileNotFoundError) else found and found[1]
    if status or _CODE.search(text):
        # A batch of deletes has status 200 and a code for each failure.
        return refusal(int(status or 200), text)
    other = f"obstore failed with {type(error).__name__}"
    return _first_match(_SILENCES, text) or OSError(errno.EPROTO, other)


def refusal(status: int, body: str) -> OSError:
    """Return the meaning of an answer."""
    answer = f"{status} {code[1]}" if (code := _CODE.search(body)) else str(status)
    number = errno.EBUSY if _BUSY_ANSWER.search(answer) else errno.EPROTO
    other = OSError(number, f"the server answers with status {answer}")
    return _first_match(_ANSWERS, answer) or other


def _first_match(causes: Causes, text: str) -> OSError | None:
    matches = (
        OSError(number, cause) for pattern, number, cause in causes if re.search(pattern, text)
    )
    return next(matches, None)


class Retries:
    """How long one server's reads, or its writes, are tried."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._has_answered = False
        self._down_until = 0.0  # It has used up our patience, so the next object need not wait too.

    def run(self, request: Callable[[], Result]) -> Result:
        """Make a request that is safe to repeat."""
        began, pause = time.monotonic(), _FIRST_PAUSE
        first_failure = None
        while True:
            sign_of_life()
            try:
                result = request()
            except OSError as error:
                now = time.monotonic()
                # Silence has had its time-out already. A request that broke off may have been long.
                first_failure = first_failure or (began if error.errno == errno.ETIMEDOUT else now)
                left = first_failure + self._patience(error) - now
                if left <= 0:
                    self._note(is_down=error.errno in _BUSY + _ABSENT)
                    raise
            else:
                self._note(is_down=False)
                return result
            sign_of_life()
            time.sleep(min(pause * SystemRandom().uniform(0.5, 1), left))
            pause = min(2 * pause, _LONGEST_PAUSE, self._timeout / 4)

    def _patience(self, error: OSError) -> float:
        if error.errno not in _BUSY + _ABSENT:
            return 0
        if time.monotonic() < self._down_until:
            return _BRIEF_SECONDS
        if error.errno in _BUSY:
            return self._timeout
        # Nobody listens there. That is a restart, or else a server that is off or misspelt.
        return min(_RESTART_SECONDS if self._has_answered else _BRIEF_SECONDS, self._timeout)

    def _note(self, is_down: bool) -> None:
        self._has_answered |= not is_down
        self._down_until = time.monotonic() + self._timeout if is_down else 0.0
