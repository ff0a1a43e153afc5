"""Turn what a server or obstore says into an `OSError` of one line that holds no secret."""

import errno
import re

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
_BUSY = re.compile(r"^(408|429|5(?!01|05)\d\d)|SlowDown|OperationAborted")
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
    number = errno.EBUSY if _BUSY.search(answer) else errno.EPROTO
    other = OSError(number, f"the server answers with status {answer}")
    return _first_match(_ANSWERS, answer) or other


def _first_match(causes: Causes, text: str) -> OSError | None:
    matches = (
        OSError(number, cause) for pattern, number, cause in causes if re.search(pattern, text)
    )
    return next(matches, None)
