"""scipy's forms in, scipy's result out. Nothing beyond this package knows them."""
