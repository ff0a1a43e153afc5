"""Format 2: which version of which key lies where. See docs/format-index.md for the invariants."""
