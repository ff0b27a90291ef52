"""Logged runs."""
