"""Targets that are laws or streams, not arrays."""
