"""True dynamics."""
