"""Pixels and lines that read wrongly."""
