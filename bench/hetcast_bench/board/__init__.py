"""The machinery behind a leaderboard, or *board*.

`entries` loads the policies and learners to compare, `running` scores and trains them, and
`results` turns their scores into ranked rows.
"""
