"""The shared policy, which applies the same small neural networks to every queue.

Its weights therefore fit a radio network of any size. The policy starts from a closed-form fluid
approximation, and PPO learns corrections to that formula. It is the basis of `residual-ppo`,
`pretrained` and `fluid`.

In array shapes, N is the number of small cells and M the number of contents. Station 0 is the macro
station. A *tier* is either the macro station or all of the small cells together.
"""
