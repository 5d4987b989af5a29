"""Reading and checking what users pass: variables, parameters and operators."""
