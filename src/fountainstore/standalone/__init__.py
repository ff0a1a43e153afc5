"""Loose shard files, with no store: `encode`, `decode` and their repair."""
