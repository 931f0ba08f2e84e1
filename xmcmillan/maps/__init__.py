"""Taylor maps, and their expansion from a line."""
