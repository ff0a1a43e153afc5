"""What a store that has none of these features truly answers, for clients that probe."""

from fountainstore.gateway.backend import OWNER
from fountainstore.gateway.call import Call
from fountainstore.gateway.documents import Fields, parse
from fountainstore.gateway.errors import S3Error, not_built
from fountainstore.gateway.messages import Response
from fountainstore.gateway.operations.buckets import head_bucket
from fountainstore.gateway.operations.reads import find

_GRANTEE = 'Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser"'
_ACL = {
    "Owner": OWNER,
    "AccessControlList": {"Grant": {_GRANTEE: OWNER, "Permission": "FULL_CONTROL"}},
}

# By the parameter that asks for them.
SETTINGS: dict[str, tuple[str, Fields]] = {
    "accelerate": ("AccelerateConfiguration", {}),
    "logging": ("BucketLoggingStatus", {}),
    "notification": ("NotificationConfiguration", {}),
    "requestPayment": ("RequestPaymentConfiguration", {"Payer": "BucketOwner"}),
    "versioning": ("VersioningConfiguration", {}),
}
ABSENT = {
    "cors": "NoSuchCORSConfiguration",
    "encryption": "ServerSideEncryptionConfigurationNotFoundError",
    "lifecycle": "NoSuchLifecycleConfiguration",
    "object-lock": "ObjectLockConfigurationNotFoundError",
    "ownershipControls": "OwnershipControlsNotFoundError",
    "policy": "NoSuchBucketPolicy",
    "publicAccessBlock": "NoSuchPublicAccessBlockConfiguration",
    "replication": "ReplicationConfigurationNotFoundError",
    "tagging": "NoSuchTagSet",
    "website": "NoSuchWebsiteConfiguration",
}


def _require_subject(call: Call) -> None:
    if call.request.name:
        find(call)
    else:
        head_bucket(call)


def get_setting(name: str, call: Call) -> Response:
    head_bucket(call)
    if name in ABSENT:
        why = f"This gateway does not have {name}."
        raise S3Error(ABSENT[name], why, BucketName=call.request.bucket)
    return Response.of(*SETTINGS[name])


def get_object_tagging(call: Call) -> Response:
    find(call)
    return Response.of("Tagging", {"TagSet": {}})


def get_acl(call: Call) -> Response:
    _require_subject(call)
    return Response.of("AccessControlPolicy", _ACL)


def put_acl(call: Call) -> Response:
    """It succeeds only if it asks for what holds anyway: all for the owner, and nothing else."""
    _require_subject(call)
    if call.document:
        grants = parse(call.document, "AccessControlPolicy").iterfind("AccessControlList/Grant")
        found = [(grant.findtext("Grantee/ID"), grant.findtext("Permission")) for grant in grants]
        if found != [(OWNER["ID"], "FULL_CONTROL")]:
            raise not_built("ACLs")
    elif "x-amz-acl" not in call.request.headers:
        raise S3Error("MissingSecurityHeader", "The request needs x-amz-acl, or a body.")
    return Response()
