"""Scrub, repair, gc, status, and changes of the targets."""
