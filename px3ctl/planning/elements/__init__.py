"""The second objective: the least noise in maps of elements."""
