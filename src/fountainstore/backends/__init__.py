"""Places that hold bytes under names. They know nothing of codes."""
