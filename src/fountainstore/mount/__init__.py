"""A store and its snapshots as a read-only file system, through FUSE."""
