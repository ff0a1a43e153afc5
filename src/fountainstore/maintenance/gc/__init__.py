"""Free the space that no kept version needs. collector.py explains the steps, and their safety."""
