"""Calling simulators, and reaction networks. Import them from ``torch_enkiabc``."""
