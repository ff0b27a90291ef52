"""Vector wrappers."""
