"""Simulators, priors, data, and the ledger that counts every simulation."""
