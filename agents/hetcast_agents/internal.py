"""The non-public names that `hetcast_bench` may import from this package.

These names are not for users: they may change in any release.
"""

from hetcast_agents.common.settings import full_settings, settings_on_budget
from hetcast_agents.outside_models import model_policy
from hetcast_agents.training.runs import load_weights, read_record
from hetcast_agents.training.stages import Training
