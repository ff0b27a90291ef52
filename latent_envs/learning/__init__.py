"""``train``: picking a family for a problem, and keeping its checkpoints."""
