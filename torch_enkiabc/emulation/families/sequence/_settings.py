"""The settings of the fits of series and other ordered output."""

from typing import NamedTuple


class Settings(NamedTuple):
    """Where a setting is a pair, the first is for a fit that steers, the second for the last."""

    # What counts as ordered output
    fewest_steps: int = 8
    fewest_values: int = 12
    most_variables: int = 24  # a table with more is an image
    most_linked: int = 5  # with more variables, each sees weighted sums of the others
    window: int = 96  # earlier values of a series that the filters reach

    # A simulation is left out if its fifth nearest is this many times as far as usual, and SDs away
    stray: tuple[float, float] = (5.0, 0.7)

    # Maps of the mean over θ and position
    most_values: int = 10_000_000  # over all simulations, of which 1,000 are always kept
    most_bumps: int = 200  # Gaussian bumps in θ, which follow a narrow feature as it moves
    most_maps: int = 64
    least_energy: float = 20.0  # of a map, in noise variances, beyond what chance gives
    busy: float = 10.0  # times the noise's energy: some map has real detail at this place and scale
    smoothing: tuple[float, float] = (2.0, 6.0)  # less detail is dropped, in busy places and others

    # The pooled regression
    most_rows: tuple[int, int] = (60_000, 1_500_000)  # values, over all simulations
    fewest_simulations: tuple[int, int] = (100, 250)  # that `most_rows` must leave
    row_limit: int = 2_000_000  # whatever that leaves. A row takes about 300 bytes
    newton_steps: tuple[int, int] = (4, 8)
    thresholds: tuple[float, ...] = (8.0, 11.0, 16.0, 18.0)  # a term's squared z, by degree in θ
    familiar: float = 0.4  # of the threshold, for a feature that θ clearly acts through
    most_terms: int = 240

    # The network
    hidden: tuple[int, int] = (48, 32)
    short: int = 64  # values. Up to it, θ enters the first layer too
    components: int = 3
    adam_steps: tuple[int, int] = (150, 800)
    ample: int = 700  # simulations. With more, the last fit takes up to 2.5 times the steps
    batch: tuple[int, int] = (64, 16)  # simulations, and positions in each
    learning_rate: float = 0.01
    least_gain: tuple[float, float] = (0.003, 2.0)  # nats for each value, or else for a simulation
    decay_rows: float = 15_000  # the weights decay at this over the number of values, at most 1
    sparsity: float = 0.8  # the pull towards zero of all the weights from one feature


SETTINGS = Settings()
