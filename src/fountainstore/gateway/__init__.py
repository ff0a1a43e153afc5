"""The S3 gateway. It is an ordinary client of a store, and keeps no state of its own."""
