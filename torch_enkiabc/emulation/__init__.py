"""Fits of x given θ, the choice among them, and the rounds of simulation that feed them."""
