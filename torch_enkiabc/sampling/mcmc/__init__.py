"""Pseudo-marginal chains."""
