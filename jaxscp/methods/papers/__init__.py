"""The methods of the five papers, each with its guarantees."""
