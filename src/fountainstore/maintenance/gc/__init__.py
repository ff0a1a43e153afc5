"""Free the space that no kept version needs."""
