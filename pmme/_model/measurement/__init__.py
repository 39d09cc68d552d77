"""How X was measured: the probability of a unit's readings given its cell, one kind a file."""
