"""Linear algebra behind one interface: factor this system, then solve with it."""
