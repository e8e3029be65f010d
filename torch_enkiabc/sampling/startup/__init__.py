"""Finding where chains should begin."""
