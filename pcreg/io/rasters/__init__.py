"""Moving an elevation model, and keeping it a raster."""
