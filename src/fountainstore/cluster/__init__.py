"""A store's members, their markers and settings, and who is online."""
