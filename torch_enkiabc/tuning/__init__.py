"""Choosing an estimator and its settings from pilot simulations."""
