"""Whole directory trees: put, sync, restore, revert and delete."""
