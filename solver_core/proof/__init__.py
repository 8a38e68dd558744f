"""Bounds on every AC voltage and current, over the whole of the sets and the disturbances.

`bound`, `region`, `injections` and `prove` are the argument, with `envelopes.support`'s dual bound.
`multipliers` only makes the bounds tight: a mistake there loses range, and never safety.
"""
