"""Model files that ship with the library."""
