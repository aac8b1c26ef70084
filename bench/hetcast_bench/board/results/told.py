"""What an entry was told about the scenario in advance."""

from hetcast_baselines.internal import Told as Told
