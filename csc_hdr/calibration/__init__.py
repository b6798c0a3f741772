"""A camera from data: flats and darks, the capture itself, dual ISO."""
