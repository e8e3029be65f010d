"""The samplers, their set-up and their results. Import them from ``torch_enkiabc``."""
