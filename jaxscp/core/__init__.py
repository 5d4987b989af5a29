"""The interior method: one pass on numbers alone, an oracle, and the loop round the two."""
