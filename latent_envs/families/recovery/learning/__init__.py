"""Training a backup policy, and the barrier that marks where it recovers."""
