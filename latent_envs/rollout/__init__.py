"""Copies of a simulator, and the search for plans that stay safe in them."""
