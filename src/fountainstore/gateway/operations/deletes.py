"""Delete objects. To delete one that is not there succeeds."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fountainstore.blobs.writer import lack_of_targets
from fountainstore.gateway import limits
from fountainstore.gateway.backend import is_sure, require_bucket
from fountainstore.gateway.call import Call
from fountainstore.gateway.conditions import require_for_delete
from fountainstore.gateway.documents import Fields, fields_of, malformed, parse
from fountainstore.gateway.errors import S3Error
from fountainstore.gateway.messages import Response, key_of
from fountainstore.gateway.sources import require_no_version
from fountainstore.index.intake import Member
from fountainstore.index.view import View
from fountainstore.index.writing import tombstone


class _Wish(NamedTuple):
    name: str
    version: str | None
    etag: str | None
    size: str | None
    time: str | None


def delete_object(call: Call) -> Response:
    names = "if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time"
    wish = _Wish(call.request.name, None, *map(call.request.headers.get, names))
    for refusal in _delete(call, [wish]).values():
        raise refusal
    return Response(204)


def delete_objects(call: Call) -> Response:
    document = parse(call.document, "Delete")
    objects = [fields_of(element) for element in document.iterfind("Object")]
    if not (0 < len(objects) <= limits.KEYS and all(each.get("Key") for each in objects)):
        raise malformed(f"it must have 1 to {limits.KEYS:,} objects, each with a key")
    names = "VersionId", "ETag", "Size", "LastModifiedTime"
    wishes = [_Wish(each["Key"], *map(each.get, names)) for each in objects]
    refusals = _delete(call, wishes)

    def describe(wish: _Wish) -> Fields:
        why = {"Code": r.code, "Message": r.message} if (r := refusals.get(wish)) else {}
        return {"Key": wish.name, "VersionId": wish.version, **why}

    is_quiet = document.findtext("Quiet", "").strip().lower() == "true"
    deleted = [describe(wish) for wish in wishes if not (is_quiet or wish in refusals)]
    return Response.of("DeleteResult", {"Deleted": deleted, "Error": list(map(describe, refusals))})


def _delete(call: Call, wishes: Sequence[_Wish]) -> Mapping[_Wish, S3Error]:
    """Delete these in one write, and return why any of them stays."""
    bucket, refusals = call.request.bucket, dict[_Wish, S3Error]()

    def decide(view: View) -> list[Member]:
        require_bucket(view, bucket)
        refusals.clear()
        members = []
        for wish in wishes:
            try:
                members += _tombstones(view, bucket, wish)
            except S3Error as refusal:
                refusals[wish] = refusal
        # A bucket that is only its keys would vanish with the last. Full disks take no marker.
        survey = view.survey
        has_room = not lack_of_targets(survey, survey.writable, survey.settings.parity)
        if members and has_room and not view.history(key_of(bucket, "")).current:
            members.append(call.backend.marker(bucket))
        return members

    call.backend.commits.make([tombstone(f"{bucket}/{wish.name}") for wish in wishes], decide)
    return refusals


def _tombstones(view: View, bucket: str, wish: _Wish) -> list[Member]:
    require_no_version(wish.version)
    if old := view.history(key := key_of(bucket, wish.name)).current:
        require_for_delete(old, wish.etag, wish.size, wish.time)
    is_gone = not (old or view.survey.offline) and is_sure(view, key)
    return [] if is_gone else [tombstone(key)]
