"""What is protected, and whether a model that was made for one task covers another."""
