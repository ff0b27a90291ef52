"""Turning a NumPy function into data, which can be stored, differentiated, run and bounded."""
