"""MAD-X input: MAD-X runs it, and its sequence is converted and then checked against it."""
