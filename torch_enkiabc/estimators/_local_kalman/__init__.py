"""The parts of `LocalKalmanABC`: from simulated paths to local fits, and a filter over them."""
