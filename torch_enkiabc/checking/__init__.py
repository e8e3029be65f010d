"""Checks of data against a model, and of a posterior against simulations."""
