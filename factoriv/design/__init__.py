"""Spec and data to named float arrays on one sample."""
