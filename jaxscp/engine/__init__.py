"""The loop, the router, and the stages that run before, round and after a method."""
