"""Format 1: read it in place, and migrate it at the first write."""
