"""What all listings have in common."""

from base64 import b64decode, urlsafe_b64encode
from urllib.parse import quote

from fountainstore.gateway import limits
from fountainstore.gateway.documents import Fields
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import Request


class Paging:
    """A request for one page. Its keys are the store's, and its names those within the bucket."""

    def __init__(self, request: Request, limit: str) -> None:
        self.root, self._encoding = request.key, request.query.get("encoding-type")
        if self._encoding not in (None, "url"):
            raise S3Error("InvalidArgument", "The encoding-type must be url.")
        self.asked = request.number(limit, limits.KEYS)
        self.most = min(self.asked, limits.KEYS)
        self.prefix = self.root + request.query.get("prefix", "")
        self.delimiter = request.query.get("delimiter", "")

    def name(self, key: str) -> str:
        return key[len(self.root) :]

    def spell(self, name: str | None) -> str | None:
        return quote(name) if name and self._encoding else name

    def fields(self, groups: list[str], is_truncated: bool) -> Fields:
        return {
            "Prefix": self.spell(self.name(self.prefix)),
            "Delimiter": self.spell(self.delimiter or None),
            "EncodingType": self._encoding,
            "IsTruncated": is_truncated,
            "CommonPrefixes": [{"Prefix": self.spell(self.name(group))} for group in groups],
        }


def as_token(name: str) -> str:
    return urlsafe_b64encode(name.encode()).decode()


def from_token(token: str) -> str:
    try:
        return b64decode(token, b"-_", validate=True).decode()
    except ValueError:
        raise S3Error("InvalidArgument", "The continuation-token is not one of ours.") from None
