"""Learning a latent model, a controller and a certificate."""
