import functools
from functools import partial

import torch

from hetcast_bench.board.entries.learners import prepared


def test_a_learners_digest_follows_what_it_refers_to():
    def closure(rate):
        return lambda task: rate

    class Holder:
        def __init__(self, rate):
            self.rate = rate

        def __call__(self, task):
            return self.rate

    for make in (closure, Holder, lambda rate: partial(lambda task, rate: rate, rate=rate)):
        first, again, other = (prepared(make({"rate": rate})).digest for rate in (1, 1, 2))
        assert first == again != other
    assert prepared(lambda task: 1).digest != prepared(lambda task: 2).digest


def test_a_digest_sees_through_caches_and_tensors():
    def learner(rate):
        helper, weights = functools.cache(lambda: rate), torch.tensor([1.0, 2.0])
        return lambda task: helper() * weights

    first, again, other = (prepared(learner(rate)).digest for rate in (1, 1, 2))
    assert first == again != other
