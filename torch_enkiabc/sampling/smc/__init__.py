"""Tempered populations."""
