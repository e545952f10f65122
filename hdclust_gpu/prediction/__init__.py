"""Labelling new samples with stored groups, and testing the stored boundaries in them.

- `reference`: what a run stores, which is a linear map and some of its samples' coordinates.
- `groups`: the group that a point fits best, and how strange it is there.
- `cohort`: new samples are lined up with the groups, and those unlike all are set apart.
- `replication`: each stored boundary is tested along its axis.
"""
