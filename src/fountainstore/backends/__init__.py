"""The kinds of target: directories and buckets. They store files, and know nothing of codes.

`access`, `encryption`, `retries` and `upload` serve only `bucket`.
"""
