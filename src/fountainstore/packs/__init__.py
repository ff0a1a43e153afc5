"""Bytes coded over the targets under one name, safe against crashes."""
