"""Reaction networks, and their exact simulation."""
