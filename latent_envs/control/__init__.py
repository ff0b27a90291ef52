"""Filters and controllers."""
