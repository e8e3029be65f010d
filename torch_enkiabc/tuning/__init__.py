"""Set-up from pilot simulations. Import `tune` and `check_observation` from ``torch_enkiabc``."""
