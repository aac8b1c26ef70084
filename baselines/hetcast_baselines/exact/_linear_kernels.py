"""A compiled solver for small linear systems, which have one unknown for each fading state."""

from hetcast_gym.support import Array, kernel


@kernel(_nrt=False)
def eliminate(system: Array) -> None:
    """Solve A X = B by Gauss-Jordan elimination, in place.

    `system` holds the columns of A and then those of B, and X overwrites B. A must be diagonally
    dominant, because there is no pivoting.
    """
    size, width = system.shape
    for pivot in range(size):
        scale = 1 / system[pivot, pivot]
        for column in range(pivot + 1, width):
            system[pivot, column] *= scale
        for row in range(size):
            ratio = system[row, pivot]
            if row != pivot and ratio != 0:
                for column in range(pivot + 1, width):
                    system[row, column] -= ratio * system[pivot, column]
