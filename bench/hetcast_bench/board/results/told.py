"""Classify leaderboard rows by what each policy was told about the scenario in advance."""

import re

NOTHING, COSTS, DISTRIBUTION = "nothing", "the costs", "the arrival distribution"
UNKNOWN = "not declared"
GROUPS = NOTHING, COSTS, DISTRIBUTION, UNKNOWN

_OF_THE_DISTRIBUTION = (
    r"(tuned on |from )?(the )?(true )?"
    r"(arrival (distribution|law)|(arrival |request )?rates|rankings|a fitted model"
    r"|log's training part)"
)
_OF_THE_COSTS = r"(the )?costs"
_OF_NOTHING = r"nothing|interaction( only)?|which queues share a content or a station"


def told(knows: str | None) -> str:
    """Return the category of prior knowledge that a policy's `knows` text describes.

    The text is a list of phrases, separated by commas or semicolons.

    >>> told("interaction, costs"), told("costs; tuned on the arrival distribution")
    ('the costs', 'the arrival distribution')
    >>> told("nothing, except the weight")
    'not declared'
    """
    phrases = [phrase.strip(" .") for phrase in re.split(r"[,;]", (knows or "").lower())]
    for group, pattern in [(DISTRIBUTION, _OF_THE_DISTRIBUTION), (COSTS, _OF_THE_COSTS)]:
        if any(re.fullmatch(pattern, phrase) for phrase in phrases):
            return group
    return NOTHING if all(re.fullmatch(_OF_NOTHING, phrase) for phrase in phrases) else UNKNOWN
