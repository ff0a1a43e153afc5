"""The S3 gateway: one more client of a store, which keeps no state of its own."""
