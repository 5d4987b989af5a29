"""The loop that every method shares, and the stages that run before, round and after a method."""
