"""From users' files to a `Network` and a `Case`.

A model enters at `network_file`, which starts the `sandbox`. In there `model_file` finds its master
file, `opendss` or `pandapower` reads that into a `circuit`, and `assembly` makes the `Network`.
"""
