"""Dates, times of day and zones, as publishers write them."""
