"""Cheaper ways to a result than forming the lazy tensor that it comes from; see docs/shortcuts.md."""
