"""Check the user's data, resolve error laws and replicates, rescale, and bin."""
