"""Latent models, their certificates and their files."""
