"""Turn the user's tables into clean arrays."""
