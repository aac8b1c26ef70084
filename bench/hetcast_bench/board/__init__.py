"""The machinery behind a leaderboard, or *board*.

`entries` loads the policies and learners to compare, `running` scores and trains them, and
`results` turns their scores into ranked rows.
"""

from hetcast_gym.support import moved

moved(
    __name__,
    rows="results.rows",
    suite="results.suite",
    scoring="running.scoring",
    training="running.training",
    registry="entries.registry",
    adapters="entries.adapters",
)
