"""KKT systems and their factorisations, which all methods share."""
