"""What only the records of format versions 1 to 5 need. `loader.py` is the one way in.

- Up to version 5 there is no `experiment`, `seal`, `groups` or `result`, so `load` cannot read the
  file. The terms are drawn again from the seed, and the groups follow from the name of the
  `splitting`.
- Up to version 5, the bias of a time-dependent A in blocks leaves out the error of merging steps.
  Opening such a run adds that error to its interval, and warns if it matters at your precision.
- Up to version 4 there are no rounds, and counts only with mitigation. Such a run can be topped up
  from version 3 on, but gives no other observable.
- Up to version 4, a run on a grid has no `modes`. It turns every mode, on a ring twice the size
  where there are walls.
- Up to version 3, a design names no `splitting` or `formula`, and means Strang's without blocks.
- Versions 1 and 2 have no `inputs`. Their `request` is a hash of nine digits of each array's
  largest entry. If a change below that could matter at your precision, opening the file warns.
- Their interval is widened by whatever they dropped from the inputs without counting it.
- Version 1 designs have no `version` field, and draw circuits under `max_circuits` their own way.
"""
