"""Eq. 11 with a fixed bank of filters, by plain ADMM."""
