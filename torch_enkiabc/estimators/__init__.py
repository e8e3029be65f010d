"""Likelihood estimators, one a module. Import them from ``torch_enkiabc``."""
