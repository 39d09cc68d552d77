"""The front door: the classes and functions that wire the stages together."""
