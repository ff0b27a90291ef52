"""``python -m latent_envs`` is the ``latent-envs`` command."""

from latent_envs.cli import main

if __name__ == "__main__":
    main()
