"""A linear encoder, linear latent dynamics and a polytope barrier."""
