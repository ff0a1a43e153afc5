"""Blobs: bytes that are erasure-coded over the targets under one name.

A pack is a blob that holds one or more objects. In format 1 each object had a blob of its own.
"""
