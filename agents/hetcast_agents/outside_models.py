"""Turning a user's own Stable-Baselines3 (SB3) model into a policy that can be scored.

The model plays through the user's real wrappers if they are given, and otherwise through copies of
the wrappers that HetCast knows. Anything else is refused.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from hetcast_agents.common.action_choice import sampled_or_most_likely
from hetcast_agents.sb3 import known_wrappers as known
from hetcast_agents.sb3.model_policy import FrameStack, ModelPolicy, Predictor, Transform, tracking
from hetcast_agents.sb3.normalisers import require_its_normalisers
from hetcast_agents.sb3.real_wrappers import Wrap, WrappedPolicy
from hetcast_agents.sb3.saved_spaces import team_of, transforms_for
from hetcast_agents.sb3.team_vec_env import TeamVecEnv
from hetcast_agents.shared.playing import EstimatingPolicy, knowledge
from hetcast_agents.shared.policy import SharedQueuePolicy
from hetcast_gym import InputError, Policy, Scenario
from hetcast_gym.internal import Network, UniformTeam, actions_of, declared, mode_of


def model_policy(scenario: Scenario, model: BaseAlgorithm, wrap: Wrap | None) -> Policy:
    """Return an SB3 model as a policy, whose `note` says how it acts and what was assumed."""
    assumed = None
    make: Callable[[bool], Any]
    if wrap is not None:
        make = partial(WrappedPolicy, scenario, model, wrap)
    elif isinstance(model.policy, SharedQueuePolicy):
        return _shared_model_policy(scenario.network, model, model.policy)
    else:
        make, assumed = _through_known_wrappers(scenario.network, model)
    is_stochastic = isinstance(model, OnPolicyAlgorithm)
    policy: Any = sampled_or_most_likely(scenario, make) if is_stochastic else make(False)
    policy.note = "; ".join(filter(None, [assumed, declared(policy).note])) or None
    return policy


def _through_known_wrappers(
    network: Network, model: BaseAlgorithm
) -> tuple[Callable[[bool], Any], str | None]:
    """Rebuild an SB3 model's training wrappers, which must be of kinds that HetCast knows.

    Return `make(sampled)`, which builds the model's policy, and a note of any assumption.
    """
    env = model.get_env()
    innermost, *wrappers = known.layers_of(env)
    require_its_normalisers(model, wrappers)
    team, transforms, assumed = _seen_in(network, model, innermost)
    transforms += [each for wrapper in wrappers for each in known.transforms_of(wrapper, network)]
    if model.num_timesteps and env is not None and model._last_obs is None:
        assumed = "it is assumed to have been trained under the wrappers that it was loaded with"
    delegate = next(filter(known.is_delegate, wrappers), None)
    if delegate and (innermost.scenario.network.queue_limits != network.queue_limits).any():
        raise known.refusal("The model was trained under Delegate, with other queue limits")
    encoding: Any = team or actions_of(network, mode_of(model.action_space))
    if not (team or delegate) and model.action_space != encoding.space:
        raise _wrong_network_error(model)

    def make(sampled: bool) -> Any:
        predictor = Predictor(model, [team.show, *transforms] if team else transforms, sampled)
        if team:
            predictor.knows = f"a team, with {'local' if team.local else 'global'} observations"
        if delegate:
            return tracking(delegate.policy(predictor), transforms)
        return tracking(ModelPolicy(network, encoding, predictor), transforms)

    return make, assumed


def _seen_in(
    network: Network, model: BaseAlgorithm, innermost: Any
) -> tuple[UniformTeam | None, list[Transform], str | None]:
    """Infer what a model observed in `innermost`, its training env without wrappers.

    Return its multi-agent view, if any, the functions that rebuild its observations, and any guess
    made, in words.
    """
    if trained_on := known.network_of(innermost):
        if not trained_on.acts_like(network):
            raise _wrong_network_error(model)
        if trained_on.fading and not network.fading:
            raise InputError("The model was trained to observe fading, and this network has none.")
        if isinstance(innermost, TeamVecEnv):
            return innermost.team, [], None
        return None, transforms_for(trained_on, innermost.observation_space, None)[0], None

    space = (innermost or model).observation_space
    last = model._last_original_obs if model.get_vec_normalize_env() else model._last_obs
    last = last if space == model.observation_space else None
    team, frames = team_of(network, space, model.action_space, last)
    transforms: list[Transform]
    if team:
        transforms = [FrameStack(frames)] if frames > 1 else []
        seen_as = f"the last {frames} rows of TeamVecEnv" if frames > 1 else "TeamVecEnv's rows"
    else:
        transforms, seen_as = transforms_for(network, space, last)
    cause = "SuperSuit hides its env" if known.is_from_supersuit(innermost) else "it has no env"
    return team, transforms, f"{cause}, so it is assumed to have observed {seen_as}"


def _shared_model_policy(
    network: Network, model: BaseAlgorithm, policy: SharedQueuePolicy
) -> Policy:
    """Return the policy of an SB3 model whose weights all queues share (`SharedQueuePolicy`).

    Such a model works on any network, and accepts only raw `RateEstimates` observations.
    """
    for wrapper in list(known.layers_of(model.get_env()))[1:]:
        known.transforms_of(wrapper, network)  # This refuses an unknown wrapper.
        if isinstance(wrapper, VecNormalize) and wrapper.norm_obs:
            raise known.refusal("SharedQueuePolicy was given normalised observations")
    return EstimatingPolicy(network, policy.actor, knowledge(twins=1))


def _wrong_network_error(model: BaseAlgorithm) -> InputError:
    return known.refusal(
        f"The model has the spaces {model.observation_space} and {model.action_space}, which are "
        "not this network's. If it is the right network, a wrapper such as Delegate is missing"
    )
