"""The default methods that need only a prox of each piece, and no barrier."""
