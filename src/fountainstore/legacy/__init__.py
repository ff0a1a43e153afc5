"""Formats 1 and 2: read them in place, and migrate them at the first write."""
