"""Rebuild lost and damaged shards."""
