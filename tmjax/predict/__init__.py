"""Predictions averaged over the posterior.

Each question has a module: `exceedance`, `return_levels`, `isoline`, `predictive`, `conditional` and
`event_set`. They share an `Event`, the `Baseline` with its `Span` of time, `joint_draws` of the posterior,
and the check against the record in `joint_check`.
"""
