"""Sharing the network's headroom: the convex design problem, and the two engines that solve it.

Read `problem` first, which states it, and then `working_set`, which solves it on the few network
constraints that bind. The sets made from an allocation are proved afterwards, so an error here can
cost range or time but not safety. Only `linear` results, which are not proved, rely on it.
"""
