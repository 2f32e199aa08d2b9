"""Simulation of a `MulticlassQueue`.

Every run is a row of *days*, which are passes through the schedule. A steady state is a cyclic schedule of one period,
whose days are batches of customers. `calendar` lays out the days, `draws` makes each class's customers, `events` serves
them, and `tally` adds up their times. `overload` and `intervals` then say how far the totals can be trusted.
"""
