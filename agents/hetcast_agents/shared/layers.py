"""The small multilayer perceptron (MLP) from which the shared policy is built."""

from torch import nn


def correction(inputs: int, hidden: int, outputs: int = 1) -> nn.Sequential:
    """Return an MLP with two hidden layers, whose output is exactly 0 before training.

    The output corrects a formula, so an untrained policy follows the formula alone.
    """
    last = nn.Linear(hidden, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(
        nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, hidden), nn.Tanh(), last
    )
