"""The gateway's limits. Where S3 defines one, the value is Amazon's."""

CONNECTIONS = 1024
SOCKETS = CONNECTIONS + 256  # Includes those that have yet to begin TLS, or are being refused.
HEAD_BYTES = 32 << 10  # A request's line and headers.
HEAD_SECONDS = 20  # From the connection's start, or the last answer, to the end of the headers.
IDLE_SECONDS = 60  # Of silence within a body, either way.
SKEW_SECONDS = 15 * 60
PRESIGNED_SECONDS = 7 * 24 * 3600

XML_BYTES = 4 << 20
XML_DEPTH = 8
XML_ELEMENTS = 100_000

KEYS = 1000  # In one page of a listing, or one deletion.
METADATA_BYTES = 2048
CONTENT_HEADER_BYTES = 8192
PUT_BYTES = 5 << 30  # Also of a part.
PARTS = 10_000
LEAST_PART_BYTES = 5 << 20  # The last part may be smaller.
