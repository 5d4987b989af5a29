"""Array helpers and small numerical kernels that know nothing about optimisation problems."""
